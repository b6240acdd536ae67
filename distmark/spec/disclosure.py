"""The `[disclosure]` section: which cells may leave the secure room."""

from distmark.spec.base import Spec


class DisclosureSpec(Spec):
    enterprise: str | None = None

    @property
    def columns(self) -> tuple[str, ...]:
        """Panel columns that must reach the firm-level results as they are."""
        return (self.enterprise,) if self.enterprise else ()
