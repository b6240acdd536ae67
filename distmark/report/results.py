"""A finished run, as Python users see it."""

from distmark.report.summary import summary
from distmark.results.load import ResultFolder


class Results(ResultFolder):
    def summary(self) -> str:
        return summary(self)
