"""The language of filters and derived columns. Text becomes a tree; nothing is ever executed."""

import ast
import itertools
import math
import re
import warnings
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import NamedTuple

from distmark.spec.base import suggestion

MAX_LENGTH = 4_000
MAX_DEPTH = 100
MAX_OPERATIONS = 5_000
"""Once `a < b < c` and `a in [...]` are written out, which repeats their parts."""

FUNCTIONS = {
    "abs": (1, 1),
    "backfill": (1, 1),
    "coalesce": (2, 99),
    "exp": (1, 1),
    "floor": (1, 1),
    "lag": (1, 2),
    "lead": (1, 2),
    "log": (1, 1),
    "max": (2, 99),
    "min": (2, 99),
    "missing": (1, 1),
    "sqrt": (1, 1),
    "where": (3, 3),
}
"""The least and the most arguments of each function."""

_OPERATORS: dict[type, str] = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.Pow: "**",
    ast.Eq: "==",
    ast.NotEq: "!=",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.And: "and",
    ast.Or: "or",
}
_TOO_DEEP = f"it is nested more than {MAX_DEPTH} deep, which is the limit. Split it"
_SYNONYMS = {"&": "and", "&&": "and", "|": "or", "||": "or", "!": "not", "^": "**", "~=": "!="}
_TOKEN = re.compile(
    r"""\s*(?:
        (?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)
      | "(?P<text>[^"]*)" | '(?P<text2>[^']*)'
      | `(?P<quoted>[^`]+)`
      | (?P<symbol>(?:and|or|not|in)(?![\w.])|\*\*|[=!<>~]=|&&?|\|\|?|[-+*/^<>!(),\[\]])
      | (?P<name>[^\W\d][\w.]*)
    )""",
    re.VERBOSE,
)


class Column(NamedTuple):
    name: str


class Call(NamedTuple):
    """An operator or a function, applied."""

    function: str
    arguments: tuple["Node", ...]


Node = Column | Call | float | str


@lru_cache(maxsize=1024)
def parse(text: str) -> Node:
    """The tree of an expression. Raises ValueError with a message for the user."""
    try:
        if len(text) > MAX_LENGTH:
            raise ValueError(f"it is longer than {MAX_LENGTH:,} characters. Split it")
        source, leaves = _mask(text.strip())
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(source, mode="eval")
        return _convert(tree.body, leaves, 0, itertools.count(1))
    except (RecursionError, MemoryError):
        problem = _TOO_DEEP
    except SyntaxError as error:
        problem = "check its brackets and operators. A name with spaces goes in `backticks`"
        problem = _TOO_DEEP if "too many nested" in str(error) else problem
    except ValueError as error:
        problem = str(error)
    stop = "" if problem.endswith((".", "?")) else "."
    raise ValueError(f"cannot read {text[:200]!r}: {problem}{stop}")


def columns_in(node: Node) -> Iterator[str]:
    if isinstance(node, Column):
        yield node.name
    elif isinstance(node, Call):
        for argument in node.arguments:
            yield from columns_in(argument)


def constants_in(node: Node) -> Iterator[float | str]:
    if isinstance(node, Call):
        for argument in node.arguments:
            yield from constants_in(argument)
    elif not isinstance(node, Column):
        yield node


def depth_of(node: Node, of_column: Callable[[str], int]) -> int:
    """The longest chain of operations, given that behind each column."""
    if isinstance(node, Call):
        return 1 + max(depth_of(argument, of_column) for argument in node.arguments)
    return of_column(node.name) if isinstance(node, Column) else 0


def _mask(text: str) -> tuple[str, dict[str, Node]]:
    """Replace names, numbers and texts by placeholders, so that Python's grammar sees only these.

    That lets a column be called `import`, and leaves no way to write anything but arithmetic.
    """
    words: list[str] = []
    leaves: dict[str, Node] = {}
    position = 0
    while position < len(text):
        match = _TOKEN.match(text, position)
        if not match:
            sign = text[position:].lstrip()[0]
            hint = "Compare with ==" if sign == "=" else "A name that holds it goes in `backticks`"
            raise ValueError(f"{sign!r} has no meaning here. {hint}")
        position, group = match.end(), str(match.lastgroup)
        word = match[group]
        if group == "symbol":
            words.append(_SYNONYMS.get(word, word))
            continue
        words.append(f"x{len(leaves)}")
        if group == "number" and math.isinf(float(word)):
            raise ValueError(f"{word} is too large")
        if group == "number":
            leaves[words[-1]] = float(word)
        else:
            leaves[words[-1]] = word if group.startswith("text") else Column(word)
    return " ".join(words), leaves


def _convert(node: ast.expr, leaves: dict[str, Node], depth: int, counter: Iterator[int]) -> Node:
    if depth > MAX_DEPTH:
        raise ValueError(_TOO_DEEP)

    def convert(child: ast.expr) -> Node:
        return _convert(child, leaves, depth + 1, counter)

    def call(function: str, *children: ast.expr) -> Call:
        if next(counter) > MAX_OPERATIONS:
            raise ValueError(
                f"its nested comparisons come to more than {MAX_OPERATIONS:,} operations, which "
                "is the limit. Split it"
            )
        return Call(function, tuple(convert(child) for child in children))

    def compare(left: ast.expr, operator: ast.cmpop, right: ast.expr) -> Call:
        if not isinstance(operator, ast.In | ast.NotIn):
            return call(_OPERATORS[type(operator)], left, right)
        if not isinstance(right, ast.List | ast.Tuple) or not right.elts:
            raise ValueError("`in` needs a list, as in [10, 11]")
        either = Call("or", tuple(call("==", left, item) for item in right.elts))
        return either if isinstance(operator, ast.In) else Call("not", (either,))

    match node:
        case ast.Name(name):
            return leaves[name]
        case ast.BinOp(left, operator, right):
            return call(_OPERATORS[type(operator)], left, right)
        case ast.BoolOp(connective, values):
            return call(_OPERATORS[type(connective)], *values)
        case ast.UnaryOp(ast.Not(), operand):
            return call("not", operand)
        case ast.UnaryOp(sign, operand):
            factor = -1.0 if isinstance(sign, ast.USub) else 1.0
            return Call("*", (factor, *call("*", operand).arguments))
        case ast.Compare(left, operators, rights):
            links = tuple(map(compare, (left, *rights), operators, rights))
            return links[0] if len(links) == 1 else Call("and", links)
        case ast.Call(ast.Name(name), arguments, []) if isinstance(leaf := leaves[name], Column):
            return _checked(call(leaf.name, *arguments))
    raise SyntaxError


def _checked(call: Call) -> Call:
    if call.function not in FUNCTIONS:
        hint = suggestion("log" if call.function == "ln" else call.function, FUNCTIONS)
        raise ValueError(f"there is no function {call.function!r}. {hint}")
    least, most = FUNCTIONS[call.function]
    if not least <= len(call.arguments) <= most:
        wanted = least if least == most else f"{least} to {most}"
        raise ValueError(f"{call.function} takes {wanted} arguments, not {len(call.arguments)}")
    if call.function in ("lag", "lead") and len(call.arguments) == 2:
        years = call.arguments[1]
        if not (isinstance(years, float) and years.is_integer() and 1 <= years <= 100):
            raise ValueError(f"{call.function} goes a whole number of periods, from 1 to 100")
    return call
