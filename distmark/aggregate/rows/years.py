"""The task that goes through firm-level rows. It holds one year of all industries at a time."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from distmark.aggregate.draws.sums import SIDES, Link
from distmark.aggregate.influence import add_influence
from distmark.aggregate.rows import comparisons, diagnostics, distribution
from distmark.aggregate.run_reader import Section, Source, carried, whole_economy
from distmark.aggregate.tables import Pieces, Sheets, write_part
from distmark.results.schemas import FIRM_SPREAD


@dataclass
class Scan:
    """What a pass over some years found."""

    pieces: Pieces = field(default_factory=dict)
    dropouts: dict[tuple[str, str, int], np.ndarray] = field(default_factory=dict)
    moments: list[comparisons.Moments] = field(default_factory=list)


def scan_years(source: Source, years: Sequence[int]) -> Scan:
    sheets, scan = Sheets(), Scan()
    compared = source.priced_models if len(source.priced_models) > 1 else []
    before = None
    if compared and years[0] - 1 in source.years:
        before = comparisons.align(
            {m: source.sections(m, years[0] - 1, ["firm"]) for m in compared}
        )
    with np.errstate(all="ignore"):  # A statistic of no firms is 0/0, and makes no row.
        for year in years:
            sections = {m: source.sections(m, year, _columns(source, m)) for m in source.job.models}
            _describe(sheets, source, sections)
            for model in source.priced_models:
                scan.dropouts |= _dropouts(sections[model])
            if compared:
                now = comparisons.align({model: sections[model] for model in compared})
                scan.moments.append(
                    comparisons.compare(now, before if year - 1 in source.years else None)
                )
                comparisons.add_correlations(sheets, scan.moments[-1], year)
                _add_spread(sheets, source, now, year)
                before = now
    scan.pieces = sheets.pieces()
    return scan


def _columns(source: Source, name: str) -> list[str]:
    model = source.job.models[name]
    return [
        *(f"_{side}" for side in SIDES),
        *diagnostics.elasticity_columns(model),
        *diagnostics.input_columns(model),
        *map(carried, source.job.aggregates.by),
        *(["firm"] if len(source.priced_models) > 1 else []),
    ]


def _describe(sheets: Sheets, source: Source, sections: dict[str, list[Section]]) -> None:
    job = source.job
    for name, model in job.models.items():
        add_influence(sheets, sections[name])
        own = [whole_economy(sections[name]), *sections[name]]
        bounds: Sequence[Section | None] = [None] * len(own)
        if ols := diagnostics.bounding_model(job, name):
            bounds = [whole_economy(sections[ols]), *sections[ols]]
        for section, bound in zip(own, bounds, strict=True):
            diagnostics.add_coverage(sheets, section)
            diagnostics.add_diagnostics(sheets, section, model, bound)
            if section.rows["kept"].any():
                distribution.add_distribution(sheets, section, job.aggregates.percentiles)
                distribution.add_size_deciles(
                    sheets, section, diagnostics.elasticity_columns(model)
                )
                for column in job.aggregates.by:
                    distribution.add_groups(sheets, section, column)


def _dropouts(sections: Sequence[Section]) -> dict[tuple[str, str, int], np.ndarray]:
    """Firms that stay out although their industry has markups and another year links them."""
    found = {}
    for section in sections:
        rows = section.rows
        if section.industry is not None and rows["kept"].any():
            linked = np.any([rows[f"_{side}"] == Link.SURVIVOR for side in SIDES], axis=0)
            if (lost := linked & ~rows["kept"]).any():
                found[section.model, section.industry, section.year] = rows["_key"][lost]
    return found


def _add_spread(sheets: Sheets, source: Source, now: comparisons.Aligned, year: int) -> None:
    if not len(now.keys):
        return
    spread = comparisons.firm_spread(now)
    comparisons.add_spread(sheets, now, spread["sd"], year)
    sizes = {name: len(now.keys[firms]) for name, firms in now.scopes.items() if name is not None}
    industry = pa.array(sizes).take(np.repeat(np.arange(len(sizes)), list(sizes.values())))
    place = {"firm": now.firms, "year": np.full(len(now.keys), year), "industry": industry}
    numbers = {name: pa.array(values, from_pandas=True) for name, values in spread.items()}
    write_part(source.out / FIRM_SPREAD, str(year), pa.table(place | numbers))
