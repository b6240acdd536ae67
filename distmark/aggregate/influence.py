"""What a year's harmonic markup would be without the one firm, or industry, that moves it most.

The harmonic mean adds up sales / markup, so a single markup near zero can set it.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from distmark.panel.periods import period_name, period_unit

if TYPE_CHECKING:
    from distmark.aggregate.run_reader import Section
    from distmark.aggregate.tables import Sheets

FIRM_SHIFT, INDUSTRY_SHIFT = 0.05, 0.1
"""From this relative change on, the firm or the industry is said to set the figure."""
LARGE_INDUSTRY, FAR = 0.25, 2.0
"""An industry with a larger share of sales ought to move the figure. It is named only if its markup
is `FAR` times, or 1 / `FAR` of, the others'. Where the others together are small, its markup
must also be the further from 1."""


def add_influence(sheets: "Sheets", sections: "Sequence[Section]") -> None:
    """`sections` are one model's industries in one year."""
    sections = [section for section in sections if len(section.kept["sales"])]
    if not sections:
        return
    sales = [section.kept["sales"] for section in sections]
    costs = [section.kept["sales"] / section.kept["used"] for section in sections]
    places = np.arange(len(sections))
    units = {
        "firm": (np.concatenate(sales), np.concatenate(costs), places.repeat([*map(len, sales)])),
        "industry": (np.array([*map(np.sum, sales)]), np.array([*map(np.sum, costs)]), places),
    }
    for unit, (sold, cost, place) in units.items():
        if len(sold) < 2:
            continue
        value = sold.sum() / cost.sum()
        shifts = np.abs(np.log((sold.sum() - sold) / (cost.sum() - cost) / value))
        # With two units, or equal markups, rounding must not choose.
        most = int(np.argmax(np.nan_to_num(shifts).round(12)))
        sheets.add(
            "influence",
            **sections[place[most]].place,
            unit=unit,
            value=value,
            without=np.delete(sold, most).sum() / np.delete(cost, most).sum(),
            sales_share=sold[most] / sold.sum(),
        )


def influential(influence: pd.DataFrame) -> pd.DataFrame:
    """The rows in which one unit sets the figure, the largest shift first.

    An industry is not named beside a firm of its own that does most of the moving.
    """
    value, without, share = (influence[name] for name in ("value", "without", "sales_share"))
    rows = influence.assign(
        shift=np.abs(np.log(without / value)), own=share / (1 / value - (1 - share) / without)
    )
    firms = rows[(rows["unit"] == "firm") & (rows["shift"] > np.log1p(FIRM_SHIFT))]
    own, others = np.log(rows["own"]), np.log(without)
    is_odd = np.abs(own - others) > np.log(FAR)
    is_odd &= (1 - share >= LARGE_INDUSTRY) | (np.abs(own) > np.abs(others))
    industries = rows[
        (rows["unit"] == "industry")
        & (rows["shift"] > np.log1p(INDUSTRY_SHIFT))
        & ((share < LARGE_INDUSTRY) | is_odd)
    ]
    place = ["model", "industry", "year"]
    by_firm = industries[place].merge(firms, on=place, how="left")["shift"].to_numpy()
    industries = industries[~(by_firm > industries["shift"].to_numpy() / 2)]
    return pd.concat([firms, industries]).sort_values("shift", ascending=False, kind="stable")


def influence_sentence(rows: pd.DataFrame) -> str:
    """Of one model's `influential` rows, in words: the worst year, and which others there are."""
    worst = rows.iloc[0]
    who = f"one firm of industry {worst['industry']}"
    if worst["unit"] == "industry":
        who = f"industry {worst['industry']}"
    elif worst["industry"] == "all":
        who = "one firm"
    share = f"{worst['sales_share']:.1%}" if worst["sales_share"] > 0.001 else "under 0.1%"
    text = (
        f"in {period_name(worst['year'])} {who}, with {share} of covered sales, sets the harmonic "
        f"markup: it is {worst['value']:.3f}, and {worst['without']:.3f} without that "
        f"{worst['unit']}."
    )
    others = [period_name(year) for year in sorted({*rows["year"]} - {worst["year"]})]
    if others:
        unit = period_unit(worst["year"])
        named = ", ".join(others) if len(others) < 5 else f"{len(others)} other {unit}s"
        text += f" The like holds in {named}."
    return text
