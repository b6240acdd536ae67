"""A bucket's columns: those of the file, and the new ones, each computed when first asked for."""

import numpy as np
import pandas as pd
import pyarrow as pa

from distmark.errors import DataError
from distmark.panel.periods import calendar_years, period_name, shown, years_in_period
from distmark.panel.prepare.calendar import Calendar
from distmark.panel.prepare.codes import by_value, restored
from distmark.panel.prepare.formulas import COMPARISONS, date_literal
from distmark.panel.prepare.functions import apply, finite
from distmark.panel.prepare.ledger import EXAMPLES, Note
from distmark.panel.prepare.lookups import RESTORED, Lookups, look_up
from distmark.panel.prepare.needs import Needs
from distmark.panel.prepare.timeline import coarsened
from distmark.panel.read.cells import as_codes
from distmark.panel.read.dates import WHOLE
from distmark.panel.read.request import Kind, Wanted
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
            if name == self._panel.year and kind is not Kind.DATE:
                return self._periods(kind)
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
            if node.function in COMPARISONS:
                arguments = self._comparable(node, arguments, kinds[0], user)
            values = apply(node.function, arguments, self.calendar)
        elif stamp := kind is Kind.DATE and date_literal(node):
            values = pd.Series(stamp, self.rows.index, float)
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

    def _periods(self, kind: Kind) -> pd.Series:
        """As a number the year column gives the year, and as text the period's name."""
        if kind in (Kind.CODE, Kind.KEY):
            positions, distinct = self.rows["_year"].factorize()
            return pd.Series(pd.array(list(map(period_name, distinct)), "str").take(positions))
        return pd.Series(calendar_years(self.calendar.years), dtype=float)

    def _comparable(
        self, call: Call, sides: list[pd.Series], kind: Kind, user: str | None
    ) -> list[pd.Series]:
        """Both sides as exact as the less exact: single precision, or a quarter and not a day."""
        if kind is Kind.DATE:
            mark = max(date_literal(side) or 0 for side in call.arguments) % 100
            months = 12 // WHOLE[mark] if mark in WHOLE else 0
            return (
                [s // 10_000 * 12 + (s // 100 % 100 - 1) // months for s in sides]
                if months
                else sides
            )
        sources = set().union(*(self._needs.sources(side, user) for side in call.arguments))
        # Numbers have no zeros to match, and 10 is not below 9. Long ids stay exact as text.
        is_short = all(len(side) < 16 for side in call.arguments if isinstance(side, str))
        if kind is Kind.KEY and is_short and sources and sources <= self._needs.numeric:
            return [pd.to_numeric(side, errors="coerce").astype(float) for side in sides]
        if kind is Kind.NUMBER and sources & self._needs.single:
            with np.errstate(over="ignore"):
                return [side.astype(np.float32) for side in sides]
        return sides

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
                prices = look_up(self._lookups[name], [self.rows["_key"], self._years_in(name)])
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
        market = [self.rows["_year"], *(self.get(code, Kind.CODE, name) for code in within)]
        return sales.where(sales >= 0), market

    def _years_in(self, name: str) -> pd.Series:
        """Each row's period as the table behind a new column counts them."""
        theirs = self._lookups[name].index.get_level_values("year")
        return pd.Series(coarsened(self.calendar.years, theirs[0] if len(theirs) else 0))

    def _as_listed(
        self, spellings: list[pd.Series], name: str, column: str, path: str
    ) -> pd.Series:
        """Each code in the first spelling that a table lists, or else as the same number."""
        known = self._lookups[name].index.get_level_values(-1).unique()
        codes = spellings[0]
        for other in spellings[1:]:
            codes = codes.mask(~codes.isin(known) & other.isin(known), other)
        equal = by_value(spellings[-1].mask(codes.isin(known)), known)
        self._note(
            f"{path} writes the codes of {column!r} with other zeros",
            "They were matched as numbers.",
            equal.notna(),
            {"code": codes, "there": equal},
        )
        return equal.fillna(codes)

    def _deflate(self, name: str, deflator: DeflatorSpec) -> np.ndarray:
        keys = [self._years_in(name)]
        for column in self._needs.deflator_industry(deflator):
            spellings = [self.get(column, kind, name) for kind in (Kind.CODE, Kind.KEY)]
            keys.append(self._as_listed(spellings, name, column, deflator.path))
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
            carried = (1 - rates[flows]) ** years_in_period(year) * stock[before[now]] + investment[
                flows
            ]
            stock[now] = np.where(np.isnan(carried), stock[now], carried)
        return stock

    def _recode(self, name: str, spec: CodeSpec) -> pd.Series:
        is_cut = bool(spec.width or spec.digits)
        by_range = bool(spec.concordance and spec.concordance.last_code)
        given = self.get(spec.column, Kind.KEY if is_cut or by_range else Kind.CODE, name)
        if spec.concordance and not (is_cut or by_range):
            spellings = [given, self.get(spec.column, Kind.KEY, name)]
            given = self._as_listed(spellings, name, spec.column, spec.concordance.path)
        positions, distinct = given.factorize()
        codes = pd.Series(distinct, dtype="str")
        if is_cut and (whole := self._lookups.get(RESTORED + name)) is not None:
            codes = look_up(whole, [codes]).fillna(codes)
        elif is_cut:  # Each by itself, since no bucket knows the codes of the others.
            codes = pd.Series([restored([code], spec).iloc[0] for code in codes], dtype="str")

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
        keys = pd.to_numeric(codes, errors="coerce") if by_range else codes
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
            cases = shown(pd.DataFrame(keys)[mask].drop_duplicates()).to_dict("records")
            examples = sorted(", ".join(f"{k} {v}" for k, v in case.items()) for case in cases)
            self.notes.append(Note(problem, remedy, int(mask.sum()), tuple(examples[:EXAMPLES])))


def _as_kind(values: pd.Series, kind: Kind, name: str) -> pd.Series:
    is_number = values.dtype == float
    if kind in (Kind.CODE, Kind.KEY) and is_number:
        return pd.Series(as_codes(pa.array(values.to_numpy())), dtype="str")
    if kind in (Kind.NUMBER, Kind.DATE) and not is_number:
        try:
            return finite(values.astype(float).to_numpy())
        except ValueError as error:
            raise DataError(
                f"{name!r} is used as a number, but holds text ({error}). "
                "Compare it with text in quotes."
            ) from None
    return values
