"""The `[panel]` section: where the data is and what its columns mean."""

from distmark.spec.base import Names, Spec


class PanelSpec(Spec):
    path: str | None = None
    firm: str
    year: str
    industry: str | None = None
    revenue: str | None = None
    weight: str | None = None
    logs: Names = ()
