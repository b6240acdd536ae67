"""The warnings about a panel under which its markups may be wrong, as opposed to mere notes."""

from collections.abc import Iterable

_DOUBTS = {
    "or else it drifts with inflation": "revenue and spending seem not to be in the same prices",
    "look to be in different units": "revenue and spending seem to be in different units",
    "but looks like a l": "a column seems to be a level taken for a log, or the reverse",
    "is used as a number, but its value": "a code for no answer is used as a number",
    "differ from another only by leading zeros": "ids that lost leading zeros split firms in two",
    "differ only by letter case": "one industry seems to be spelt in several ways",
    "has codes of mixed lengths": "industry codes seem to have lost leading zeros",
    "the estimates rest on those": "few rows have a lag",
    "has three digits after it": "points in the file may separate thousands",
    "set fill_down": "many rows lack a firm, a year or an industry",
    "rows have no match in": "many rows have no match in a joined table",
    "Text must match exactly": "a filter seems to miss the rows that it names",
    " leaps from ": "a year lies far from the others",
}


def doubts(warnings: Iterable[str]) -> list[str]:
    """A clause for each kind of doubt among a run's warnings."""
    text = "\n".join(warnings)
    return [clause for phrase, clause in _DOUBTS.items() if phrase in text]
