"""What can be told of expressions and new columns before any file is read."""

import graphlib
import re
from collections.abc import Mapping

from distmark.errors import JobError
from distmark.panel.read import dates
from distmark.spec.expression import Call, Node, columns_in, depth_of

MAX_CHAIN = 200
"""Operations and new columns that lie one behind another."""
COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")


def check_chains(trees: Mapping[str, Node]) -> None:
    """Refuse new columns that could not be followed back to the files, or only past the stack."""
    parts = {name: set(columns_in(tree)) & trees.keys() - {name} for name, tree in trees.items()}
    try:
        order = list(graphlib.TopologicalSorter(parts).static_order())
    except graphlib.CycleError as error:
        circle = " from ".join(reversed(error.args[1][-20:]))
        raise JobError(
            f"[prepare] makes {circle}, which is a circle. Rename one of them."
        ) from None
    depths: dict[str, int] = {}
    for name in order:
        depths[name] = 1 + depth_of(trees[name], lambda column: depths.get(column, 0))
        if depths[name] > MAX_CHAIN:
            raise JobError(
                f"[prepare] makes {name!r} through a chain of more than {MAX_CHAIN} new columns "
                "and operations, which is the limit. Make some of them in the data file."
            )


def date_literal(node: Node) -> int | None:
    """The stamp of a text that names a day, a quarter or a half-year, and can name nothing else."""
    if not isinstance(node, str) or not re.search(r"\D", node):
        return None
    if dates.undecided([node]):
        raise JobError(f"[prepare] has the date {node!r}. Write it as year-month-day: 2005-12-31.")
    stamp = dates.stamp_of(node) or 0
    is_part = stamp % 100 in (98, 99) and re.search("[qQhH]", node)
    return stamp if stamp > dates.LAST_PLAIN and (0 < stamp % 100 <= 31 or is_part) else None


def is_numeral(node: Node) -> bool:
    return isinstance(node, str) and bool(re.fullmatch(r"-?[0-9]+(\.[0-9]+)?", node))


def passed_on(call: Call) -> range:
    """The arguments whose values a call hands on unchanged, so that they may be text."""
    if call.function in ("lag", "lead", "backfill"):
        return range(1)
    if call.function == "where":
        return range(1, 3)
    return range(len(call.arguments) if call.function == "coalesce" else 0)
