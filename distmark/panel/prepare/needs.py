"""Which columns a job needs, as what kind, and which of them come from the panel's files."""

from collections.abc import Iterator

from distmark.errors import JobError
from distmark.panel.read.request import Kind, Request, Wanted
from distmark.spec.expression import Call, Column, Node, parse
from distmark.spec.job import Job
from distmark.spec.prepare import (
    CapitalSpec,
    CodeSpec,
    DeflatorSpec,
    MarketShareSpec,
    Recipe,
)

COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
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
    numbers = [name for m in models for name in (*m.log_columns, *m.spending_columns)]
    numbers += [name for name in job.prepare.tail_columns if name in kinds]
    if reserved := _RESERVED.intersection((*kinds, *numbers, *job.prepare.tail_columns)):
        raise JobError(
            f"The column name {min(reserved)!r} is reserved. "
            "Give the column another name under [prepare.derive]."
        )
    return kinds | dict.fromkeys(numbers, Kind.NUMBER)


class Needs:
    """Follows each column that a job names back, through `[prepare]`, to those in the files."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self.recipes = job.prepare.recipes
        self._read: dict[Wanted, None] = {}
        self._made: dict[Wanted, None] = {}
        for wanted in self._roots():
            self._follow(wanted, ())
        panel = job.panel
        keys = (Wanted(panel.firm, Kind.FIRM), Wanted(panel.year, Kind.YEAR))
        interpolated = [Wanted(name, Kind.NUMBER) for name in job.prepare.interpolate]
        for wanted in interpolated:
            if wanted.name in self.recipes and wanted not in self._read:
                raise JobError(
                    f"prepare.interpolate names the new column {wanted.name!r}, but comes before "
                    "new columns are made. Name the file's columns that it is made from."
                )
        self.request = Request(
            tuple(dict.fromkeys((*keys, *self._read, *interpolated))), panel, "panel"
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
            texts = any(self.is_text(argument, user) for argument in arguments)
            texts &= not any(isinstance(argument, float) for argument in arguments)
            return [Kind.CODE if texts else Kind.NUMBER] * 2
        if kind is Kind.EITHER:
            kind = Kind.CODE if self.is_text(call, user) else Kind.NUMBER
        passed = _passed_on(call)
        return [kind if i in passed else Kind.NUMBER for i in range(len(arguments))]

    def is_text(self, node: Node, user: str | None, depth: int = 0) -> bool:
        if isinstance(node, Call):
            return any(self.is_text(node.arguments[i], user, depth) for i in _passed_on(node))
        if not isinstance(node, Column):
            return isinstance(node, str)
        if not self.is_made(node.name, user):
            return node.name in self.job.panel.text
        recipe = self.recipes[node.name]
        if isinstance(recipe, str) and depth < len(self.recipes):  # A circle is refused elsewhere.
            return self.is_text(parse(recipe), node.name, depth + 1)
        return isinstance(recipe, CodeSpec)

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
        for expression in prepare.filter:
            yield from self._expression_inputs(parse(expression), Kind.NUMBER, None)

    def _follow(self, wanted: Wanted, users: tuple[str, ...]) -> None:
        name = wanted.name
        if not self.is_made(name, users[-1] if users else None):
            if name != self.job.panel.year:
                self._read[wanted] = None
        elif name in users:
            circle = " from ".join((*users[users.index(name) :], name))
            raise JobError(f"[prepare] makes {circle}, which is a circle. Rename one of them.")
        elif wanted not in self._made:
            for source in self._inputs(wanted, self.recipes[name]):
                self._follow(source, (*users, name))
            self._made[wanted] = None

    def _inputs(self, wanted: Wanted, recipe: Recipe) -> list[Wanted]:
        numbers: tuple[object, ...] = ()
        codes: tuple[str, ...] = ()
        match recipe:
            case str():
                return list(self._expression_inputs(parse(recipe), wanted.kind, wanted.name))
            case CodeSpec():
                codes = (recipe.column,)
            case DeflatorSpec():
                numbers, codes = (recipe.columns[wanted.name],), self.deflator_industry(recipe)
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
            for argument, its_kind in zip(
                node.arguments, self.argument_kinds(node, kind, user), strict=True
            ):
                yield from self._expression_inputs(argument, its_kind, user)
        elif isinstance(node, str) and kind is Kind.NUMBER:
            raise JobError(
                f"[prepare] has the text {node!r} where a number is needed. "
                "Write numbers and column names without quotes."
            )


def _passed_on(call: Call) -> range:
    """The arguments whose values a call hands on unchanged, so that they may be text."""
    if call.function in ("lag", "lead", "backfill"):
        return range(1)
    if call.function == "where":
        return range(1, 3)
    return range(len(call.arguments) if call.function == "coalesce" else 0)
