"""The tasks that turn checkpointed draws into tables with intervals."""

from collections import defaultdict
from collections.abc import Sequence

from distmark.aggregate.draws import totals
from distmark.aggregate.draws.cells import add_estimates, describe_cells, draws_table
from distmark.aggregate.draws.series import Scope
from distmark.aggregate.draws.statistics import Sums
from distmark.aggregate.run_reader import Source
from distmark.aggregate.sweep import keep_harmonic_draws
from distmark.aggregate.tables import Pieces, Sheets, write_part
from distmark.results.batch import CellKey
from distmark.results.checkpoints import load_cell

DRAWS = "draws.parquet"


def summarise_industries(
    source: Source, industries: Sequence[str], dropouts: totals.Dropouts
) -> tuple[list[Pieces], dict[str, Sums]]:
    """These industries' rows, and what they add to each model's economy-wide sums.

    Their draws go straight to the result folder.
    """
    bootstrap = source.job.bootstrap
    cells: dict[tuple[str, str], list[CellKey]] = defaultdict(list)
    for cell in sorted(source.cells):
        cells[cell.model, cell.industry].append(cell)
    sheets, described, economy = Sheets(), [], dict[str, Sums]()
    for industry in industries:
        sums = {}
        for number, model in enumerate(source.job.models):
            batches = [load_cell(source.out, c, bootstrap.draws) for c in cells[model, industry]]
            described.append(describe_cells(batches))
            # Names sort as the tables' rows do.
            part = f"{number:04}-{source.positions[industry]:06}"
            write_part(source.out / DRAWS, part, draws_table(batches))
            for batch in batches:
                add_estimates(sheets, batch, bootstrap.level)
            if model in source.priced_models:
                sums[model] = totals.industry_sums(source, model, industry, batches, dropouts)
        Scope(sheets, industry, source.years, bootstrap.level).add_all(sums)
        economy = totals.add_up(economy, {m: totals.contribution(s) for m, s in sums.items()})
    return [*described, sheets.pieces()], economy


def summarise_economy(source: Source, total: dict[str, Sums]) -> Pieces:
    sheets = Sheets()
    sums = {model: totals.economy_sums(added) for model, added in total.items()}
    keep_harmonic_draws(source.out, source.years, sums)
    Scope(sheets, None, source.years, source.job.bootstrap.level).add_all(sums)
    return sheets.pieces()
