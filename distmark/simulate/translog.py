"""A translog technology whose returns to scale are the same at every point."""

from dataclasses import dataclass

from distmark.simulate.population import Grid


@dataclass(frozen=True)
class Translog:
    """q = materials * m + labour * l + capital * k - curvature * (m - k)**2 / 2, in logs."""

    materials: float
    labour: float
    capital: float
    curvature: float

    def output(self, materials: Grid, labour: Grid | float, capital: Grid) -> Grid:
        linear = self.materials * materials + self.labour * labour + self.capital * capital
        return linear - self.curvature * (materials - capital) ** 2 / 2

    def materials_elasticity(self, materials: Grid, capital: Grid) -> Grid:
        return self.materials - self.curvature * (materials - capital)
