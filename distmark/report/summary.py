"""The tables that end a run."""

from distmark.report.caveats import cell_warnings, run_warnings
from distmark.report.findings import Findings
from distmark.report.table import Block, Table, points
from distmark.report.tables import estimates, sample, series
from distmark.report.text import counted, duration, whole


def summary_blocks(findings: Findings) -> list[Block]:
    """Warnings come last, where a terminal leaves them in view."""
    return [
        overview(findings),
        sample.ledger(findings.manifest.get("ledger") or []),
        sample.statuses(findings),
        *_elasticities(findings),
        series.headline(findings),
        changes(findings),
        warnings(findings),
    ]


def changes(findings: Findings) -> list[str]:
    return points("Change in the aggregate markup", series.change_sentences(findings))


def warnings(findings: Findings) -> list[str]:
    of_run = run_warnings(findings.manifest.get("warnings") or [])
    return points("Warnings", of_run + cell_warnings(findings))


def overview(findings: Findings) -> str:
    cells, manifest = findings.rows("cells"), findings.manifest
    facts = [counted(len(findings.models), "model")]
    if len(cells):
        facts.append(counted(cells["industry"].nunique(), "industry", "industries"))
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
        reused = manifest.get("draws_reused")
        text += f", reusing {counted(reused, 'saved draw')}." if reused else "."
    return text


def _elasticities(findings: Findings) -> list[Table]:
    rows = estimates.elasticity_rows(findings)
    if estimates.are_many(rows):
        return [estimates.elasticities_over_cells(findings, rows)]
    return [estimates.elasticities_by_cell(findings, rows, model) for model in findings.models]
