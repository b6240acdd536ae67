"""The result tables' codes, in words."""

import re

AGGREGATES = {
    "harmonic": "Harmonic, sales-weighted",
    "sales_weighted": "Arithmetic, sales-weighted",
    "cost_weighted": "Arithmetic, cost-weighted",
}
LOSSES = {"dispersion_loss": "From the firms' markups", "pareto_loss": "From a Pareto fit"}
METHODS = {
    "dleu": "De Loecker-Eeckhout-Unger",
    "melitz_polanec": "Melitz-Polanec",
    "industries": "Industries",
    "olley_pakes": "Olley-Pakes",
    "elasticity_share": "Demirer, in logs",
}
COMPONENTS = {
    "total": "Total",
    "within": "Within",
    "reallocation": "Reallocation",
    "between": "Between",
    "cross": "Cross term",
    "net_entry": "Net entry",
    "survivors_mean": "Survivors' mean",
    "survivors_covariance": "Survivors' covariance",
    "entry": "Entry",
    "exit": "Exit",
    "non_survivors": "All but survivors",
    "gaps": "Gaps in records",
    "switchers": "Industry switchers",
    "unestimated": "Cells without estimate",
    "mean": "Unweighted mean",
    "covariance": "Covariance with size",
    "elasticity_mean": "Elasticity, mean",
    "elasticity_covariance": "Elasticity, covariance",
    "share_mean": "Revenue share, mean",
    "share_covariance": "Revenue share, covariance",
    "dispersion": "Dispersion",
}
STATUS_MEANINGS = {
    "ambiguous": "several admissible solutions, of which the chosen one is used",
    "no_root": "no exact solution, so the nearest miss is used",
    "inadmissible": "the solution makes no economic sense",
    "too_small": "too few firms or rows",
    "failed": "the estimator stopped",
}
GRADE_MEANINGS = {
    "sound": "precise, strongly identified and without a rival solution",
    "weak": "gives markups, but fails one of the tests of a sound cell",
    "borrowed": "more than half of the estimate comes from the wider group",
    "none": "gives no markups",
}
_INDICATORS = {
    "hhi": "Herfindahl index (0 to 1)",
    "cr4": "Share of the top 4 firms",
    "cr20": "Share of the top 20 firms",
    "entry_rate": "Entrants' share of firms",
    "exit_rate": "Exiters' share of firms",
    "entry_share": "Entrants' share of sales",
    "exit_share": "Exiters' share of sales",
    "sales_persistence_1": "Top tenth by sales: still there after 1 period",
    "sales_persistence_5": "Top tenth by sales: still there after 5 periods",
    "markup_persistence_1": "Top tenth by markup: still there after 1 period",
    "markup_persistence_5": "Top tenth by markup: still there after 5 periods",
    "profit_rate": "Profit rate, from markups",
    "accounting_profit_rate": "Profit rate, from accounts",
    "productivity": "Log productivity, sales-weighted",
    "productivity_mean": "Log productivity: unweighted mean",
    "productivity_covariance": "Log productivity: covariance with size",
    "productivity_growth": "Productivity growth",
    "mrp_sd": "S.d. of log marginal revenue product",
    "markdown": "Markdown (ratio of markups)",
    "raval_correlation": "Correlation of markups (Raval)",
}
_DIAGNOSTICS = {
    "below_one_share": "Share of spending at markups below 1",
    "below_one_size": "Mean shortfall below 1",
    "above_bound_share": "Share of spending above the upper bound",
    "above_bound_size": "Mean excess over the upper bound",
    "upper_bound": "Mean upper bound",
    "negative_elasticity": "Share of firms with a negative elasticity",
    "harmonic": "Harmonic markup",
    "sales_weighted": "Sales-weighted markup",
    "markdown": "Mean ratio of markups",
    "median_markdown": "Median ratio of markups",
    "correlation": "Correlation of log markups",
}


def diagnostic(statistic: str) -> str:
    """`markdown[a/b]` becomes "Mean ratio of markups: a/b"."""
    return _in_words(statistic, _DIAGNOSTICS)


def indicator(statistic: str) -> str:
    return _in_words(statistic, _INDICATORS)


def indicator_rank(statistic: str) -> int:
    """Its place in the report."""
    return [*_INDICATORS, stem := statistic.partition("[")[0]].index(stem)


def _in_words(statistic: str, words: dict[str, str]) -> str:
    match = re.fullmatch(r"(\w+)\[(.*)\]", statistic, re.DOTALL)
    if match:
        return f"{words.get(match[1], match[1])}: {match[2]}"
    return words.get(statistic, statistic)
