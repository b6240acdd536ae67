"""A bucket's columns: those of the file, and the new ones, each computed when first asked for."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from distmark.errors import DataError
from distmark.panel.prepare.calendar import Calendar
from distmark.panel.prepare.functions import apply, finite
from distmark.panel.prepare.ledger import EXAMPLES, Note
from distmark.panel.prepare.lookups import Lookups, look_up
from distmark.panel.prepare.needs import Needs
from distmark.panel.read.request import Kind, Wanted
from distmark.panel.read.values import as_codes
from distmark.panel.shard.keys import slice_of
from distmark.spec.expression import Call, Column, Node, parse
from distmark.spec.prepare import CapitalSpec, CodeSpec, DeflatorSpec, MarketShareSpec


class Sheet:
    def __init__(self, rows: pd.DataFrame, needs: Needs, lookups: Lookups) -> None:
        """`rows` has `_key`, `_year` and the file's columns by label, and a default index."""
        self.rows = rows
        self.calendar = Calendar(rows)
        self.notes: list[Note] = []
        self._needs, self._lookups, self._panel = needs, lookups, needs.job.panel
        self._made: dict[Wanted, pd.Series] = {}

    def get(self, name: str, kind: Kind = Kind.NUMBER, user: str | None = None) -> pd.Series:
        """Float64 or text. `user` is the new column that asks, if any."""
        if not self._needs.is_made(name, user):
            if name == self._panel.year:
                return _as_kind(self.rows["_year"].astype(float), kind, name)
            return self.rows[Wanted(name, kind).label]
        # Only an expression reads its sources differently for another kind.
        wanted = Wanted(name, kind if isinstance(self._needs.recipes[name], str) else Kind.EITHER)
        if wanted not in self._made:
            self._made[wanted] = self._make(wanted)
        return _as_kind(self._made[wanted], kind, name)

    def evaluate(self, node: Node, kind: Kind = Kind.NUMBER, user: str | None = None) -> pd.Series:
        if isinstance(node, Column):
            return self.get(node.name, kind, user)
        if isinstance(node, Call):
            kinds = self._needs.argument_kinds(node, kind, user)
            arguments = [
                self.evaluate(argument, its_kind, user)
                for argument, its_kind in zip(node.arguments, kinds, strict=True)
            ]
            values = apply(node.function, arguments, self.calendar)
        else:
            values = pd.Series(node, self.rows.index, "str" if isinstance(node, str) else float)
        return _as_kind(values, kind, str(user))

    def levels(self, name: str, user: str | None = None) -> np.ndarray:
        """A column in levels, of any sign."""
        values = self.get(name, Kind.NUMBER, user).to_numpy()
        with np.errstate(over="ignore"):
            return finite(np.exp(values)).to_numpy() if name in self._panel.logs else values

    def market_totals(self, name: str, share: MarketShareSpec) -> pd.Series:
        """Weighted sales by slice of firms and market. A slice is whole in any bucket, so adding
        up slices gives the same digits however the panel was divided."""
        sales, market = self._market(name, share)
        if self._panel.weight:
            weights = self.get(self._panel.weight, Kind.NUMBER, name)
            sales = sales * weights.where(weights > 0, 1.0)
        return sales.groupby([slice_of(self.rows["_key"].to_numpy()), *market]).sum()

    def _make(self, wanted: Wanted) -> pd.Series:
        name = wanted.name
        match recipe := self._needs.recipes[name]:
            case str():
                return self.evaluate(parse(recipe), wanted.kind, name)
            case CodeSpec():
                return self._recode(name, recipe)
            case DeflatorSpec():
                levels = self._deflate(name, recipe)
            case CapitalSpec():
                levels = self._accumulate(name, recipe)
            case MarketShareSpec():
                sales, market = self._market(name, recipe)
                levels = (sales / look_up(self._lookups[name], market)).to_numpy()
            case _:
                prices = look_up(self._lookups[name], [self.rows["_key"], self.rows["_year"]])
                self._note(
                    f"{recipe.path} has no product to make the price {name!r} from",
                    "It is missing there.",
                    prices.isna(),
                    {"year": self.rows["_year"]},
                )
                levels = prices.to_numpy()
        with np.errstate(all="ignore"):
            return finite(np.log(levels) if name in self._panel.logs else levels)

    def _market(self, name: str, share: MarketShareSpec) -> tuple[pd.Series, list[pd.Series]]:
        column, within = self._needs.market(name, share)
        sales = pd.Series(self.levels(column, name))
        return sales.where(sales >= 0), self._year_and(within, name)

    def _year_and(self, codes: Sequence[str], user: str) -> list[pd.Series]:
        return [self.rows["_year"], *(self.get(code, Kind.CODE, user) for code in codes)]

    def _deflate(self, name: str, deflator: DeflatorSpec) -> np.ndarray:
        keys = self._year_and(self._needs.deflator_industry(deflator), name)
        index = look_up(self._lookups[name], keys)
        nominal = self.levels(deflator.columns[name], name)
        self._note(
            f"{deflator.path} has no deflator for {name!r}",
            "It is missing there; extend the file to keep those rows.",
            index.isna() & ~np.isnan(nominal),
            dict(zip(("year", "industry"), keys, strict=False)),
        )
        return nominal / index.to_numpy()

    def _accumulate(self, name: str, capital: CapitalSpec) -> np.ndarray:
        """K = (1 - depreciation) K[-1] + investment, started afresh wherever that is unknown."""
        stock = self.levels(capital.initial, name).copy()
        stock[stock <= 0] = np.nan
        investment = self.levels(capital.investment, name)
        rate = capital.depreciation
        rates = self.levels(rate, name) if isinstance(rate, str) else np.full(len(stock), rate)
        if ((rates < 0) | (rates > 1)).any():
            raise DataError(f"Column {rate!r} must hold yearly rates from 0 to 1, such as 0.1.")
        before, years = self.calendar.earlier(1), self.calendar.years
        for year in np.unique(years):
            now = np.flatnonzero((years == year) & (before >= 0))
            flows = before[now] if capital.timing == "lagged" else now
            carried = (1 - rates[flows]) * stock[before[now]] + investment[flows]
            stock[now] = np.where(np.isnan(carried), stock[now], carried)
        return stock

    def _recode(self, name: str, spec: CodeSpec) -> pd.Series:
        positions, distinct = self.get(spec.column, Kind.CODE, name).factorize()
        codes = pd.Series(distinct)
        if spec.width or spec.digits:
            codes = codes.str.replace(r"[.\s-]", "", regex=True).str.zfill(spec.width or 0)

        def by_row(values: pd.Series) -> pd.Series:
            return pd.Series(values.array.take(positions, allow_fill=True))

        if spec.digits:
            self._note(
                f"{spec.column!r} has fewer than {spec.digits} digits",
                f"They stay as they are. If they lost leading zeros, set width for {name!r}.",
                by_row(codes.str.len().astype(float)) < spec.digits,
                {"code": by_row(codes)},
            )
            codes = codes.str[: spec.digits]
        if spec.concordance is None:
            return by_row(codes)
        keys = pd.to_numeric(codes, errors="coerce") if spec.concordance.last_code else codes
        mapped = look_up(self._lookups[name], [keys])
        if spec.concordance.otherwise is not None:
            return by_row(mapped.fillna(spec.concordance.otherwise))
        self._note(
            f"{spec.concordance.path} does not list the code in {spec.column!r}",
            f"{name!r} is missing there; extend the file, or set otherwise.",
            by_row(mapped).isna() & (positions >= 0),
            {"code": by_row(codes)},
        )
        return by_row(mapped)

    def _note(self, problem: str, remedy: str, mask: pd.Series, keys: dict[str, pd.Series]) -> None:
        if mask.any():
            cases = pd.DataFrame(keys)[mask].drop_duplicates().to_dict("records")
            examples = sorted(", ".join(f"{k} {v}" for k, v in case.items()) for case in cases)
            self.notes.append(Note(problem, remedy, int(mask.sum()), tuple(examples[:EXAMPLES])))


def _as_kind(values: pd.Series, kind: Kind, name: str) -> pd.Series:
    is_number = values.dtype == float
    if kind is Kind.CODE and is_number:
        return pd.Series(as_codes(pa.array(values.to_numpy())), dtype="str")
    if kind is Kind.NUMBER and not is_number:
        try:
            return finite(values.astype(float).to_numpy())
        except ValueError as error:
            raise DataError(
                f"{name!r} is used as a number, but holds text ({error}). "
                "Compare it with text in quotes."
            ) from None
    return values
