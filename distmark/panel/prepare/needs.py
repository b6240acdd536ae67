"""Which columns a job needs, as what kind, and which of them come from the panel's files."""

import itertools
from collections.abc import Iterator

from distmark.errors import JobError
from distmark.panel.prepare.formulas import (
    COMPARISONS,
    check_chains,
    date_literal,
    is_numeral,
    passed_on,
)
from distmark.panel.read.request import Kind, Request, Wanted
from distmark.spec.expression import Call, Column, Node, columns_in, constants_in, parse
from distmark.spec.job import Job
from distmark.spec.prepare import (
    CapitalSpec,
    CodeSpec,
    DeflatorSpec,
    MarketShareSpec,
    Recipe,
)

_RESERVED = {
    *("_firm", "_key", "_year", "_industry", "_weight", "_revenue", "_given_revenue"),
    *("_first_year", "_last_year", "_switch_in", "_switch_out"),
}


def shard_columns(job: Job) -> dict[str, Kind]:
    """The columns that shards hold under the job's spelling."""
    models = job.models.values()
    as_given = [name for m in models for name in (*m.plain_columns, *m.optional_columns)]
    regressed = [v.column for r in job.aggregates.regressions.values() for v in r.variables]
    kinds = dict.fromkeys((*job.carried_columns, *as_given), Kind.EITHER)
    labels = {*job.aggregates.by, job.disclosure.enterprise} - {*as_given, *regressed}
    for name in kinds.keys() & {*labels, job.panel.firm, job.panel.industry}:
        kinds[name] = Kind.CODE
    numbers = [*amount_columns(job), *job.aggregates.costs]
    numbers += [name for name in job.prepare.tail_columns if name in kinds]
    if reserved := _RESERVED.intersection((*kinds, *numbers, *job.prepare.tail_columns)):
        raise JobError(
            f"The column name {min(reserved)!r} is reserved. "
            "Give the column another name under [prepare.derive]."
        )
    return kinds | dict.fromkeys(numbers, Kind.NUMBER)


def amount_columns(job: Job) -> list[str]:
    """Those that any model uses in logs or as spending."""
    models = job.models.values()
    return [name for model in models for name in (*model.log_columns, *model.spending_columns)]


def group_columns(job: Job) -> tuple[str, ...]:
    """Those that group industries. Shards keep them by industry, and not by row."""
    return job.pooling.columns if job.pooling else ()


class Needs:
    """Follows each column that a job names back, through `[prepare]`, to those in the files."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self.recipes = job.prepare.recipes
        self._read: dict[Wanted, None] = {}
        self._made: dict[Wanted, None] = {}
        self._texts: dict[str, bool] = {}
        self.compared: set[tuple[str, str]] = set()
        """Pairs of the files' columns that stand on the two sides of a comparison."""
        self.sought: set[tuple[Wanted, str]] = set()
        """The files' columns that are compared with a text, and that text."""
        self.ordered: set[Wanted] = set()
        """Those that are compared with a text by alphabetical order."""
        self.single: set[str] = set()
        """The columns that a file stores in single precision. Reading fills this and the rest."""
        self.numeric: set[str] = set()
        """The codes that all files store as numbers."""
        self.joined: dict[str, tuple[Wanted, ...]] = {}
        """For each joined column, its table's keys other than firm and year."""
        self.shared: set[str] = set()
        """The joined columns that are not one firm's in one year."""
        panel = job.panel
        check_chains({name: self._tree(name) for name in self.recipes})
        for name in filter(None, (panel.revenue, *amount_columns(job))):
            self._follow(Wanted(name, Kind.NUMBER), None)
        self.amounts = {w.name for w in self._read if w.kind is Kind.NUMBER} - {panel.weight}
        """The files' columns behind revenue, outputs, inputs and spending."""
        for wanted in self._roots():
            self._follow(wanted, None)
        keys = [Wanted(panel.firm, Kind.FIRM), Wanted(panel.year, Kind.YEAR)]
        keys += [Wanted(panel.quarter, Kind.QUARTER)] if panel.quarter else []
        interpolated = [Wanted(name, Kind.NUMBER) for name in job.prepare.interpolate]
        for wanted in interpolated:
            if wanted.name in self.recipes and wanted not in self._read:
                raise JobError(
                    f"prepare.interpolate names the new column {wanted.name!r}, but comes before "
                    "new columns are made. Name the file's columns that it is made from."
                )
        self.request = Request(
            tuple(dict.fromkeys((*keys, *self._read, *interpolated))),
            panel,
            "panel",
            panel.firm_width,
            compared=frozenset(name for pair in self.compared for name in pair) - self.amounts,
            filtered=frozenset(
                pair
                for tree in map(parse, job.prepare.filter)
                for pair in itertools.product(set(columns_in(tree)), set(constants_in(tree)))
            ),
        )

    @property
    def made(self) -> list[str]:
        """The new columns that are used, each after those it is made from."""
        return list(dict.fromkeys(wanted.name for wanted in self._made))

    def is_made(self, name: str, user: str | None) -> bool:
        """A new column hides the file's one of the same name, except from its own recipe."""
        return name in self.recipes and name != user

    def argument_kinds(self, call: Call, kind: Kind, user: str | None) -> list[Kind]:
        """The kind that each argument must have for the call to give `kind`."""
        arguments = call.arguments
        if call.function == "missing":
            return [Kind.EITHER]
        if call.function in COMPARISONS:
            if any(map(date_literal, arguments)) and not any(
                self._is_code(a, user) for a in arguments
            ):
                return [Kind.DATE] * 2
            texts = any(self.is_text(argument, user) for argument in arguments)
            texts &= not any(isinstance(argument, float) for argument in arguments)
            # "10" in quotes means the code, also where it has a label.
            text_kind = Kind.KEY if any(map(is_numeral, arguments)) else Kind.CODE
            return [text_kind if texts else Kind.NUMBER] * 2
        if kind is Kind.EITHER:
            kind = Kind.CODE if self.is_text(call, user) else Kind.NUMBER
        passed = passed_on(call)
        return [kind if i in passed else Kind.NUMBER for i in range(len(arguments))]

    def sources(self, node: Node, user: str | None) -> set[str]:
        """The files' columns whose values an expression hands on unchanged."""
        found, waiting, seen = set(), [(node, user)], set()
        while waiting:
            node, user = waiting.pop()
            if isinstance(node, Call):
                waiting += [(node.arguments[i], user) for i in passed_on(node)]
            elif isinstance(node, Column) and not self.is_made(node.name, user):
                found.add(node.name)
            elif isinstance(node, Column) and node.name not in seen:
                seen.add(node.name)
                recipe = self.recipes[node.name]
                waiting += [(parse(recipe), node.name)] if isinstance(recipe, str) else []
        return found

    def _is_code(self, node: Node, user: str | None) -> bool:
        """A column that the job has declared to be text, and that is thus no date."""
        return isinstance(node, Column) and self.is_text(node, user)

    def is_text(self, node: Node, user: str | None) -> bool:
        if isinstance(node, Call):
            return any(self.is_text(node.arguments[i], user) for i in passed_on(node))
        if not isinstance(node, Column):
            return isinstance(node, str)
        if not self.is_made(node.name, user):
            return node.name in self.job.panel.text
        recipe = self.recipes[node.name]
        if node.name not in self._texts:
            is_expression = isinstance(recipe, str) and self.is_text(parse(recipe), node.name)
            self._texts[node.name] = is_expression or isinstance(recipe, CodeSpec)
        return self._texts[node.name]

    def market(self, name: str, share: MarketShareSpec) -> tuple[str, tuple[str, ...]]:
        """The column that is shared out, and those that make a market together with the year."""
        panel = self.job.panel
        column = share.of or panel.revenue
        if column is None:
            raise JobError(f"prepare.market_shares.{name}: set of, or revenue under [panel].")
        default = (panel.industry,) if panel.industry else ()
        return column, default if share.within is None else share.within

    def deflator_industry(self, deflator: DeflatorSpec) -> tuple[str, ...]:
        """The panel's column, if any, on which a deflator is joined together with the year."""
        if deflator.industry is None:
            return ()
        column = deflator.match or self.job.panel.industry
        if column is None:
            raise JobError("prepare.deflators: set match, or industry under [panel].")
        return (column,)

    def _roots(self) -> Iterator[Wanted]:
        panel, prepare = self.job.panel, self.job.prepare
        if panel.industry:
            yield Wanted(panel.industry, Kind.CODE)
        for name in (panel.revenue, panel.weight, *prepare.tail_columns):
            if name:
                yield Wanted(name, Kind.NUMBER)
        yield from map(Wanted._make, shard_columns(self.job).items())
        yield from (Wanted(name, Kind.CODE) for name in group_columns(self.job))
        for expression in prepare.filter:
            yield from self._expression_inputs(parse(expression), Kind.NUMBER, None)

    def _tree(self, name: str) -> Node:
        """A new column's expression, or a stand-in that has the same columns."""
        recipe = self.recipes[name]
        if isinstance(recipe, str):
            return parse(recipe)
        inputs = self._inputs(Wanted(name, Kind.EITHER), recipe)
        return Call(name, (0.0, *(Column(wanted.name) for wanted in inputs)))

    def _follow(self, wanted: Wanted, user: str | None) -> None:
        name = wanted.name
        if not self.is_made(name, user):
            if name != self.job.panel.year or wanted.kind is Kind.DATE:
                self._read[wanted] = None
        elif wanted not in self._made:
            for source in self._inputs(wanted, self.recipes[name]):
                self._follow(source, name)
            self._made[wanted] = None

    def _inputs(self, wanted: Wanted, recipe: Recipe) -> list[Wanted]:
        numbers: tuple[object, ...] = ()
        codes: tuple[str, ...] = ()
        match recipe:
            case str():
                return list(self._expression_inputs(parse(recipe), wanted.kind, wanted.name))
            case CodeSpec():
                is_cut = recipe.width or recipe.digits
                kinds = (
                    [Kind.KEY] if is_cut else [Kind.CODE, Kind.KEY][: 1 + bool(recipe.concordance)]
                )
                return [Wanted(recipe.column, kind) for kind in kinds]
            case DeflatorSpec():
                return [
                    Wanted(recipe.columns[wanted.name], Kind.NUMBER),
                    *(
                        Wanted(n, k)
                        for n in self.deflator_industry(recipe)
                        for k in (Kind.CODE, Kind.KEY)
                    ),
                ]
            case CapitalSpec():
                numbers = (recipe.initial, recipe.investment, recipe.depreciation)
            case MarketShareSpec():
                column, codes = self.market(wanted.name, recipe)
                numbers = (column, self.job.panel.weight)
        return [
            *(Wanted(name, Kind.NUMBER) for name in numbers if isinstance(name, str)),
            *(Wanted(name, Kind.CODE) for name in codes),
        ]

    def _expression_inputs(self, node: Node, kind: Kind, user: str | None) -> Iterator[Wanted]:
        if isinstance(node, Column):
            yield Wanted(node.name, kind)
        elif isinstance(node, Call):
            kinds = self.argument_kinds(node, kind, user)
            if node.function in COMPARISONS and kinds[0] is Kind.NUMBER:
                left, right = (self.sources(side, user) for side in node.arguments)
                self.compared |= set(itertools.product(left, right))
            elif node.function in ("==", "!=") and kinds[0] is not Kind.DATE:
                for side, text in itertools.permutations(node.arguments):
                    names = self.sources(side, user) if isinstance(text, str) else ()
                    self.sought |= {(Wanted(name, kinds[0]), str(text)) for name in names}
            elif node.function in COMPARISONS and kinds[0] is not Kind.DATE:
                names = set().union(*(self.sources(side, user) for side in node.arguments))
                self.ordered |= {Wanted(name, kinds[0]) for name in names}
            for argument, its_kind in zip(node.arguments, kinds, strict=True):
                yield from self._expression_inputs(argument, its_kind, user)
        elif isinstance(node, str) and kind is Kind.DATE and not date_literal(node):
            raise JobError(f"[prepare] has the text {node!r} where a date is needed: 2005-12-31.")
        elif isinstance(node, str) and kind is Kind.NUMBER:
            raise JobError(
                f"[prepare] has the text {node!r} where a number is needed. "
                "Write numbers and column names without quotes."
            )
