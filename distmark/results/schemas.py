"""The columns and types of the tables in a result folder."""

from collections.abc import Container

import pyarrow as pa

_TYPES = {
    pa.large_string(): """model other industry window status device term warnings statistic kind
        method span component weighting by group regression outcome grade grade_reason
        specification unit""",
    pa.int64(): """year base_year first_year last_year rows firms draw draws_ok draws_failed
        draws_filled skipped decile included no_estimate no_data not_positive trimmed winsorized""",
    pa.float64(): """estimate value se lower upper analytic_se criterion coverage flagged_share
        sales p_value r2_within weak_share borrowed_share own_weight own_estimate own_lower
        own_upper without sales_share""",
    pa.bool_(): "chosen",
}
_TYPE_OF = {name: kind for kind, names in _TYPES.items() for name in names.split()}

_INTERVAL = "se lower upper"
_SHARES = "coverage flagged_share weak_share borrowed_share"
_COLUMNS = {
    "estimates": f"""model industry window term estimate {_INTERVAL} analytic_se own_estimate
        own_lower own_upper""",
    "cells": """model industry window first_year last_year status rows firms draws_ok draws_failed
        device warnings grade grade_reason own_weight""",
    "candidates": "model industry window criterion chosen",
    "draws": "model industry window draw term estimate",
    "aggregates": f"""model industry year statistic value {_INTERVAL} firms {_SHARES} draws_ok
        draws_filled""",
    "coverage": f"""model industry year status rows included no_estimate no_data not_positive
        trimmed winsorized sales {_SHARES} window grade""",
    "groups": f"model industry year by group statistic value {_INTERVAL} firms {_SHARES}",
    "changes": f"model industry base_year year statistic value {_INTERVAL}",
    "decompositions": f"""model industry base_year year kind method statistic span component value
        {_INTERVAL}""",
    "differences": f"model other industry base_year year span statistic value {_INTERVAL}",
    "model_gaps": f"model other industry year statistic component value {_INTERVAL}",
    "distribution": "model industry year weighting statistic value firms",
    "size_deciles": "model industry year decile statistic value firms",
    "diagnostics": "model industry year statistic value firms",
    "correlations": "model other industry year statistic value rows",
    "model_spread": "industry year statistic value firms",
    "regressions": f"""regression model industry outcome term estimate {_INTERVAL} p_value rows
        firms skipped r2_within analytic_se draws_ok""",
    "returns_to_scale": f"industry year estimate {_INTERVAL} rows firms skipped",
    "indicators": f"model industry year statistic value {_INTERVAL} firms",
    "influence": "model year unit industry value without sales_share",
}
_SWEEP_COLUMNS = {
    "specifications": "specification",
    "sweep": f"specification model year statistic value {_INTERVAL} coverage",
    "sweep_changes": f"specification model base_year year statistic value {_INTERVAL}",
    "sweep_gaps": f"specification other model base_year year span statistic value {_INTERVAL}",
}


def _schemas(tables: dict[str, str]) -> dict[str, pa.Schema]:
    return {
        name: pa.schema([(column, _TYPE_OF[column]) for column in columns.split()])
        for name, columns in tables.items()
    }


TABLES = _schemas(_COLUMNS)
"""Every run writes each of these as NAME.parquet, even when it has no rows.

`draws` is a folder. `cells` also has a column for each diagnostic, `candidates` one for each term.
"""

SWEEP_TABLES = _schemas(_SWEEP_COLUMNS)
"""Only a job with a sweep writes these. `specifications` also has a column for each swept key."""

NULLABLE_INTEGERS = {
    "sweep_gaps": "base_year",
    "decompositions": "base_year",
    "differences": "base_year",
    "correlations": "year",
    "returns_to_scale": "year",
}

FIRM_SPREAD = "firm_spread.parquet"
"""A folder of firm-level rows, written when several models give markups."""


def renamed(column: str) -> str:
    """The firm-level name of a panel's column that is called like a result, such as `status`."""
    return f"panel[{column}]"


def stored_name(column: str, stored: Container[str]) -> str:
    """Which of the `stored` firm-level columns holds a column of the panel."""
    return renamed(column) if renamed(column) in stored else column
