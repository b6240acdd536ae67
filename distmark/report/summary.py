"""What ends a run in a terminal or a notebook, and what opens the report."""

from distmark.report.caveats import cell_warnings, run_warnings, unanswered
from distmark.report.findings import Findings
from distmark.report.table import Block, Table, points
from distmark.report.tables import estimates, sample, series
from distmark.report.text import counted, duration, whole
from distmark.report.verdict.answers import Verdict, verdict

FEW_CELLS = 6
"""A run of up to so many cells has room for their details under the verdict."""


def summary_blocks(findings: Findings) -> list[Block | Verdict]:
    """The verdict first. Where there is none, the cells and their warnings say why."""
    ledger = findings.manifest.get("ledger") or []
    details = [sample.ledger(ledger), sample.statuses(findings), *_elasticities(findings)]
    details.append(estimates.markups_by_cell(findings))
    if not (found := verdict(findings)):
        return [overview(findings), *details, series.headline(findings), warnings(findings)]
    is_small = len(findings.rows("cells")) <= FEW_CELLS
    return [
        overview(findings),
        found,
        series.brief_headline(findings, findings.models if is_small else [findings.lead]),
        *(details if is_small else [sample.losses(ledger, findings.lead)]),
        points("Warnings", unanswered(findings, brief=not is_small)),
    ]


def warnings(findings: Findings, remedies: bool = True) -> list[str]:
    of_run = run_warnings(findings.manifest.get("warnings") or [])
    return points("Warnings", of_run + cell_warnings(findings, remedies))


def overview(findings: Findings) -> str:
    cells, manifest = findings.rows("cells"), findings.manifest
    facts = [counted(len(findings.models), "model")]
    if len(cells):
        industries = counted(cells["industry"].nunique(), "industry", "industries")
        facts.append(f"estimates for {industries}" if findings.is_export else industries)
        dated = cells[cells["first_year"] > 0]
        if len(dated):
            facts.append(f"{whole(dated['first_year'].min())} to {whole(dated['last_year'].max())}")
    if (draws := findings.draws) is not None:
        facts.append(counted(draws, "bootstrap draw") if draws else "no draws, so no intervals")
    text = ", ".join(facts) + "."
    if "timings" in manifest and "engine" in manifest:
        devices = " and ".join(sorted(cells["device"].dropna().str.upper().unique()))
        engine = "on Ray" if manifest["engine"] == "ray" else manifest["engine"]
        text += f" Ran {engine} ({devices}) in {duration(sum(manifest['timings'].values()))}"
        reused = draws and manifest.get("draws_reused")
        text += f", reusing {counted(reused, 'saved draw')}." if reused else "."
    return text


def _elasticities(findings: Findings) -> list[Table]:
    rows = estimates.elasticity_rows(findings)
    if estimates.are_many(rows):
        return [estimates.elasticities_over_cells(findings, rows)]
    return [estimates.elasticities_by_cell(findings, rows, model) for model in findings.models]
