"""Numbers written as text, with either decimal mark and with thousands separators."""

import pyarrow as pa
import pyarrow.compute as pc

MISSING_CODES = (
    *("", ".", "..", "...", ":", "-", "--", "\u2013", "\u2014", "?"),
    *("na", "n.a.", "n.a", "n/a", "n.d.", "n.s.", "nan", "<na>", "null", r"\n"),
    *("#n/a", "#null!", "#div/0!", "#value!", "#num!", "#ref!", "._"),
    *(f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"),
)
"""The marks of a missing value, in lower case."""
MISSING = (*MISSING_CODES, "none", "nat")
"""Among numbers and years. Among codes, these two could be a category and a ticker."""

_SPACE = r"[ '\x{2019}\x{00a0}\x{202f}\x{2009}]"
_CURRENCY = r"[$\x{20ac}\x{00a3}\x{00a5}]"
_EXPONENT = r"([eE][-+]?\d+)?"
_AMBIGUOUS = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"


def _written_with(decimal: str, thousands: str) -> str:
    grouped = "|".join(  # Groups of two digits are the Indian way: 12,34,567.
        rf"[1-9]\d{{0,2}}({separator}\d{{2,3}})*{separator}\d{{3}}"
        for separator in (f"[{thousands}]", _SPACE)
    )
    return rf"^[-+]?((\d+|{grouped})([{decimal}]\d*)?|[{decimal}]\d+){_EXPONENT}$"


_PATTERNS = {".": _written_with(".", ","), ",": _written_with(",", ".")}
_OTHER = {".": ",", ",": "."}


def tidy(texts: pa.Array) -> pa.Array:
    """Take off currency signs, and write each kind of minus in the plain way."""
    if not pc.any(pc.match_substring_regex(texts, r"[^-+0-9.,eE ]|-$")).as_py():
        return texts
    wide = pc.match_substring_regex(texts, r"[\x{ff01}-\x{ff19}]")  # Full-width digits.
    texts = pc.if_else(wide, pc.utf8_normalize(texts, "NFKD"), texts)
    texts = pc.replace_substring_regex(texts, f"{_SPACE}*{_CURRENCY}{_SPACE}*", "")
    texts = pc.replace_substring_regex(texts, r"[\x{2212}\x{2013}]", "-")
    return pc.replace_substring_regex(texts, r"^\((.+)\)$|^(.+)-$", r"-\1\2")


def marks_shown(texts: pa.Array) -> set[str]:
    """The decimal marks that some value proves, as 0,5 and 1.234.567 prove the comma."""
    texts = texts.filter(pc.invert(pc.match_substring_regex(texts, "[eE]")))
    fits = {mark: pc.match_substring_regex(texts, pattern) for mark, pattern in _PATTERNS.items()}
    return {mark for mark in fits if pc.any(pc.and_not(fits[mark], fits[_OTHER[mark]])).as_py()}


def is_ambiguous(texts: pa.Array) -> pa.Array:
    """True for 1,234 and 1.234, which the decimal mark makes a thousand times larger or smaller."""
    return pc.match_substring_regex(texts, _AMBIGUOUS)


def parse_numbers(texts: pa.Array, marks: str) -> pa.Array:
    """Float64 by the first of the decimal marks that fits each value; null where none does."""
    numbers = pa.nulls(len(texts), pa.float64())
    for mark in marks:
        if numbers.null_count > texts.null_count:
            fitting = pc.if_else(pc.match_substring_regex(texts, _PATTERNS[mark]), texts, None)
            plain = pc.replace_substring_regex(fitting, f"[{_OTHER[mark]}]|{_SPACE}", "")
            numbers = pc.coalesce(numbers, pc.replace_substring(plain, ",", ".").cast(pa.float64()))
    return numbers


def points_group_thousands(texts: pa.Array) -> bool:
    """Whether a column's 18.380 and 695 can only be whole numbers.

    A program that keeps the zero of 18.380 would write 695.000. The caller has seen that no value
    proves a decimal point.
    """
    dotted = texts.filter(pc.match_substring_regex(texts, r"^[1-9]\d{0,2}\.\d{3}$"))
    bare = texts.filter(pc.match_substring_regex(texts, r"^\d+$")).cast(pa.float64())
    if len(bare) < 3 or not pc.any(pc.ends_with(dotted, "0")).as_py():
        return False
    middle = pc.approximate_median(dotted.cast(pa.float64())).as_py()
    return pc.max(bare).as_py() < 1000 and pc.mean(pc.greater(bare, middle)).as_py() > 0.5
