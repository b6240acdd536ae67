"""The firms of one industry over time: who is present, and the random processes they carry."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

Grid = NDArray[np.float64]
"""(years, places). A place holds one firm at a time; an entrant takes the place of a leaver."""

EXIT_RATE = 0.08
"""The yearly chance that a firm of average productivity leaves."""


@dataclass(frozen=True)
class Productivity:
    """w' = persistence * w + bend * (w**2 - var(w)) + innovation, with sd(innovation) = `sd`."""

    persistence: float
    sd: float
    bend: float = 0.0
    entrant_sd: float | None = None
    """None stands for the spread at which the linear process settles."""

    @property
    def spread(self) -> float:
        return self.sd / np.sqrt(1 - self.persistence**2)

    def expected(self, last: Grid) -> Grid:
        return self.persistence * last + self.bend * (last**2 - self.spread**2)


@dataclass(frozen=True)
class Population:
    rng: np.random.Generator
    productivity: Grid
    """In logs."""
    born: NDArray[np.bool_]
    """(years, places): a firm's first year. True throughout the first row."""

    @classmethod
    def draw(
        cls, rng: np.random.Generator, shape: tuple[int, int], law: Productivity, entry_exit: bool
    ) -> Self:
        """Less productive firms leave more often, and decide before they see the innovation."""
        noise = rng.standard_normal(shape)
        luck = rng.random(shape)
        born = np.zeros(shape, dtype=bool)
        born[0] = True
        productivity = noise * (law.spread if law.entrant_sd is None else law.entrant_sd)
        for year in range(1, shape[0]):
            last = productivity[year - 1]
            if entry_exit:
                born[year] = luck[year] < EXIT_RATE * (1 - np.tanh(last / (2 * law.spread)))
            stayers = law.expected(last) + law.sd * noise[year]
            productivity[year] = np.where(born[year], productivity[year], stayers)
        return cls(rng, productivity, born)

    def normal(self, sd: float) -> Grid:
        """Independent across firms and years."""
        return sd * self.rng.standard_normal(self.born.shape)

    def permanent(self, values: Grid) -> Grid:
        """Each firm keeps the value of its first year."""
        return self.accumulate(1.0, np.zeros_like(values), values)

    def persistent(self, persistence: float, spread: float) -> Grid:
        """A stationary AR(1) with mean zero and standard deviation `spread`."""
        noise = self.normal(spread)
        return self.accumulate(persistence, np.sqrt(1 - persistence**2) * noise, noise)

    def common(self, persistence: float, sd: float) -> Grid:
        """(years, 1): a stationary AR(1) that all firms share, with innovations of size `sd`."""
        law = Productivity(persistence, sd)
        return self.draw(self.rng, (len(self.born), 1), law, entry_exit=False).productivity

    def accumulate(self, persistence: float, steps: Grid, start: Grid) -> Grid:
        """x = persistence * (last year's x) + steps, and `start` in a firm's first year."""
        path = start.copy()
        for year in range(1, len(path)):
            stayers = persistence * path[year - 1] + steps[year]
            path[year] = np.where(self.born[year], start[year], stayers)
        return path

    def lag(self, values: Grid) -> Grid:
        """Last year's value, or this year's in a firm's first year."""
        return np.where(self.born, values, np.roll(values, 1, axis=0))

    def stock(self, size: Grid, persistence: float, noise: float) -> Grid:
        """The log of an input chosen a year ahead, by a rule of thumb.

        It closes part of the gap to `size` plus last year's productivity, and misses by a shock.
        """
        target = size + self.lag(self.productivity)
        miss = self.normal(noise)
        start = target + miss / np.sqrt(1 - persistence**2)
        return self.accumulate(persistence, (1 - persistence) * target + miss, start)
