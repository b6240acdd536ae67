"""The `[disclosure]` section: which cells may leave the secure room."""

from pydantic import Field, field_validator

from distmark.spec.base import Spec


class DisclosureSpec(Spec):
    min_firms: int = Field(default=10, ge=3)
    enterprise: str | None = None
    """With it, the firms that share a value of this column count as one."""
    dominance_n: int = Field(default=2, ge=1, le=100)
    dominance_k: float = Field(default=90.0, gt=0, le=100)
    """The `dominance_n` largest must make less than this percentage of a cell."""
    p_percent: float = Field(default=10.0, ge=0, le=100)
    """All but the two largest must make at least this percentage of the largest."""
    across_models: bool = True
    """Whether one model's cells count as subtractable from another's."""
    digits: int = Field(default=4, ge=1, le=10)
    count_base: int = Field(default=10, ge=1)

    @field_validator("dominance_k", "p_percent")
    @classmethod
    def _refuse_fractions(cls, percent: float) -> float:
        if 0 < percent < 1:
            raise ValueError(f"this is a percentage. Write {100 * percent:g}, not {percent:g}.")
        return percent

    @property
    def columns(self) -> tuple[str, ...]:
        """Panel columns that must reach the firm-level results as they are."""
        return (self.enterprise,) if self.enterprise else ()
