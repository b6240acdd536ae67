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
    match = re.fullmatch(r"(\w+)\[(.*)\]", statistic, re.DOTALL)
    if match:
        return f"{diagnostic(match[1])}: {match[2]}"
    return _DIAGNOSTICS.get(statistic, statistic)
