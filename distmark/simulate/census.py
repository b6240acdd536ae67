"""A ragged census: many small industries, a few large ones, and giants.

Firms behave as in `trends`. An industry's code is its group's two digits and its own number. Its
elasticity of materials is the economy's mean, plus its group's deviation, plus its own.
"""

from typing import Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from distmark.simulate.design import trait
from distmark.simulate.population import Grid, Population
from distmark.simulate.trends import Trends

MEAN_ELASTICITY = 0.6
FIRST_GROUP = 10
GIANT = 3.0
"""By how much the log size of each industry's leader exceeds the others' mean."""


class Census(Trends):
    firms: int = Field(default=275, ge=2)
    """Where it is given, all industries shrink or grow in proportion, to this average."""
    years: int = Field(default=8, ge=2)
    industries: int = Field(default=40, ge=1)
    smallest: int = Field(default=5, ge=2)
    largest: int = Field(default=1500, ge=2)
    group_size: int = Field(default=5, ge=1)
    """Industries that share their first two digits."""
    between_sd: float = Field(default=0.06, ge=0, le=0.15)
    within_sd: float = Field(default=0.03, ge=0, le=0.15)
    giants: int = Field(default=3, ge=0)
    """Small industries whose firms are so large that each sells about as much as the largest."""
    structure: int = Field(default=0, ge=0)
    """Seeds the industries' elasticities and the order of their sizes, as `seed` does the firms."""
    captive: float = Field(default=0.05, ge=0, le=1)

    @model_validator(mode="after")
    def _check_shape(self) -> Self:
        if self.smallest > self.largest:
            raise ValueError("smallest is above largest. Lower it.")
        if self.inequality:
            raise ValueError("inequality does not apply to a census. Set smallest and largest.")
        if self.industries > (100 - FIRST_GROUP) * self.group_size:
            raise ValueError("two digits cannot number so many groups. Raise group_size.")
        return self

    def code(self, industry: int) -> str:
        group, member = divmod(industry, self.group_size)
        return f"{FIRST_GROUP + group}{member + 1:0{len(str(self.group_size))}d}"

    def ranks(self) -> NDArray[np.int64]:
        """Each industry's place by number of firms, 0 for the largest."""
        return np.random.default_rng([self.structure, 0]).permutation(self.industries)

    def sizes(self) -> list[int]:
        """Evenly spaced in logs."""
        sizes = np.geomspace(self.largest, self.smallest, self.industries)
        if "firms" in self.model_fields_set:
            sizes *= self.firms / sizes.mean()
        return [max(2, round(size)) for size in sizes[self.ranks()]]

    def elasticities(self, industry: int) -> dict[str, float]:
        between = np.random.default_rng([self.structure, 1, industry // self.group_size]).normal()
        within = np.random.default_rng([self.structure, 2, industry]).normal()
        materials = MEAN_ELASTICITY + self.between_sd * between + self.within_sd * within
        materials = min(max(materials, 0.2), 0.9)
        labour = (1 - materials) * trait(industry, 1, 0.55, 0.75)
        return {"materials": materials, "labour": labour, "capital": 1 - materials - labour}

    def firm_sizes(self, firms: Population) -> Grid:
        sizes = super().firm_sizes(firms)
        sizes[:, 0] = GIANT
        return sizes

    def scale(self, industry: int) -> float:
        # Every fourth industry from the small end, so that the giants' industries differ in size.
        step, rest = divmod(self.industries - 1 - int(self.ranks()[industry]), 4)
        if rest != 1 or step >= self.giants:
            return 0.0
        sizes = self.sizes()
        return float(np.log(max(sizes) / sizes[industry]))
