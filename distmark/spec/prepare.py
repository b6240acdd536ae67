"""The `[prepare]` section: optional steps between the file and the estimation sample."""

from distmark.spec.base import Spec


class PrepareSpec(Spec):
    trim: dict[str, tuple[float, float]] = {}
    winsorize: dict[str, tuple[float, float]] = {}
    min_firms: int = 10
