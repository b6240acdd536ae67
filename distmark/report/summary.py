"""The tables that end a run."""

from distmark.results.load import ResultFolder


def summary(results: ResultFolder, width: int = 100) -> str:
    aggregates = results.aggregates
    headline = aggregates[aggregates.industry.isna() & (aggregates.statistic == "harmonic")]
    return headline.to_string(line_width=width)
