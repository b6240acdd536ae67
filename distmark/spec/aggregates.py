"""The `[aggregates]` section: what to compute from the firm-level markups."""

from distmark.spec.base import Names, Spec


class AggregatesSpec(Spec):
    by: Names = ()

    @property
    def columns(self) -> tuple[str, ...]:
        """Panel columns that must reach the firm-level results as they are."""
        return self.by
