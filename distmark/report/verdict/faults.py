"""The estimators' warnings that enter the verdict, and what it says of each.

A saved run holds warnings as text, so they are known by phrases. A phrase must keep matching the
folders of earlier versions as well.
"""

from typing import NamedTuple

from distmark.aggregate.grades import NOT_IDENTIFIED, SPURIOUS
from distmark.report.verdict.standing import NOTABLE


class Fault(NamedTuple):
    pattern: str
    """Found in the cells' warnings."""
    text: str
    grave: bool = False
    least: float = NOTABLE
    """The share of the estimated cells' sales from which it is worth saying."""


REVENUE = Fault(
    "Output is revenue",
    "Output is deflated revenue{where}, so the level may be far off; the trend is safer.",
)
VALUE_ADDED = Fault(
    "Output is value added",
    "Output is value added{where}, but revenue is not. Name nominal value added as revenue.",
    grave=True,
)
YEAR_TERMS = Fault(
    "misses changes from year to year",
    "The model lacks year terms that the data need{where}, so the trend is unsafe.",
    grave=True,
)
UNIDENTIFIED = Fault(
    NOT_IDENTIFIED,
    "The elasticity is not identified{where}, whatever the intervals say.",
    grave=True,
)
ABSORBED = Fault(
    "absorbs it", "A year term absorbs what should identify the model{where}.", grave=True
)
SIMPLIFIED = Fault(
    "too small for the default year terms",
    "Cells are too small for all year terms{where}, so the trend is less safe.",
    least=0.25,
)
DEMAND = Fault(
    "demand shifter predicts", "Unobserved demand biases the markups{where}.", least=0.25
)
REJECTED = Fault(
    "test of the moments rejects|Hansen's test rejects|rejected at 5%|The errors are correlated",
    "A test of the moments rejects{where}: an instrument or the model is wrong.",
    least=0.5,
)
WRONG_ROOT = Fault(
    SPURIOUS,
    "The solution looks spurious{where}: the fixed inputs count for nothing, or returns to scale "
    "are 2 or more.",
    grave=True,
)
ASSUMED = Fault(
    "assumes that every firm's markup is|by assumption, and only|1 by construction",
    "The level is assumed and not estimated{where}, so it says nothing of market power.",
    grave=True,
)
LEAST_SQUARES = Fault(
    "Read its markups as an upper bound|Read these markups as a baseline|leans towards least",
    "The estimate is that of least squares, or near it{where}. It ignores that firms choose their "
    "inputs, and is only a baseline.",
)
COMMON_GROWTH = Fault(
    "Mean productivity changes from year|in all firms alike|growth that all firms share can bias",
    "Growth that all firms share can bias the elasticities{where}.",
    least=0.25,
)
GROWTH_AS_MARKUP = Fault(
    "the markup takes it for market power",
    "Productivity growth passes for market power{where}.",
    least=0.25,
)
FEW_YEARS = Fault(
    "Industry output takes fewer than",
    "The elasticity of demand rests on few years{where}, so the intervals are too narrow.",
    least=0.25,
)
FAULTS = (
    *(ASSUMED, UNIDENTIFIED, WRONG_ROOT, ABSORBED, YEAR_TERMS, VALUE_ADDED, REVENUE, LEAST_SQUARES),
    *(GROWTH_AS_MARKUP, COMMON_GROWTH, SIMPLIFIED, DEMAND, FEW_YEARS, REJECTED),
)
