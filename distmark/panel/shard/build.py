"""The sequence of passes from files to shards. No process ever holds more than a bucket of rows.

files --scatter--> slices of firms --[periods]--[market totals]--[quantiles]--prepare--> portions of
industries --regroup--> shard files
"""

import builtins
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa
from upath import UPath

from distmark.errors import DataError, DistmarkError
from distmark.panel.prepare import ledger, meaning
from distmark.panel.prepare.checks import idle_settings, input_warnings
from distmark.panel.prepare.lookups import Lookups, load_lookups
from distmark.panel.prepare.needs import Needs, group_columns
from distmark.panel.prepare.selection import tail_bounds
from distmark.panel.read.reading import Reading
from distmark.panel.read.table import Piece
from distmark.panel.shard import layout, limits, passes, regroup
from distmark.panel.shard.account import account, industry_groups
from distmark.panel.shard.intake import Intake, take_in
from distmark.panel.shard.keys import slice_of
from distmark.panel.shard.layout import Industry, Shards
from distmark.panel.shard.passes import Bucket, Context, Finished
from distmark.panel.shard.scratch import Scratch
from distmark.spec.prepare import MarketShareSpec, PriceIndexSpec

BUCKET_CELLS = 8_000_000
"""Rows times columns, for a bucket and for a shard file."""

Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]
Progress = Callable[[str, int, int], None]
T = TypeVar("T")


class Build:
    def __init__(
        self, needs: Needs, folder: UPath, scratch: Scratch, map: Map, progress: Progress | None
    ) -> None:
        self._needs, self._job = needs, needs.job
        self._folder, self._scratch = folder, scratch
        self._map = builtins.map if scratch.folder is None else map
        self._progress = progress or (lambda stage, done, total: None)
        self._most_rows = max(1, BUCKET_CELLS // max(len(needs.request.columns), 8))
        self._found = Reading()
        """Holds the warnings of the steps after reading."""

    def run(
        self, pieces: Sequence[Piece], listing: Reading, stamp: str, settings: dict[str, Any]
    ) -> Shards:
        """`listing` has what was found in looking for the pieces."""
        intake = take_in(self._needs, pieces, self._scratch, self._each, self._most_rows, listing)
        lookups = load_lookups(self._needs, intake.timeline, intake.profiles, self._found)
        for warning in meaning.near_miss_warnings(self._needs, intake.profiles):
            self._found.warn(warning)
        context, buckets = self._buckets(intake, lookups)
        self._add_market_totals(context, buckets)
        self._add_bounds(context, buckets)
        finished = self._each("prepare", partial(passes.finish, context), buckets)
        lines = _ledger(intake.unidentified, finished)
        readings = (*intake.readings.values(), self._found)
        warnings = [warning for reading in readings for warning in reading.warnings]
        warnings = self._review(finished, lines, warnings)
        industries, fingerprint, of_inputs = self._write(finished)
        of_groups = Reading()
        groups = industry_groups((f.groups for f in finished), group_columns(self._job), of_groups)
        warnings = list(dict.fromkeys((*warnings, *of_inputs, *of_groups.warnings)))
        read = account(
            intake.readings, intake.timeline, int(sum(part.pairs[0, 0] for part in finished))
        )
        facts = (lines, warnings, settings, read, groups)
        return Shards(self._folder, stamp, fingerprint, industries, *facts)

    def _each(
        self, stage: str, function: Callable[[Any], T], items: Sequence[Any], here: bool = False
    ) -> list[T]:
        results = []
        self._progress(stage, 0, len(items))
        for result in (builtins.map if here else self._map)(partial(_caught, function), items):
            if isinstance(result, DistmarkError):
                raise result
            results.append(result)
            self._progress(stage, len(results), len(items))
        return results

    def _buckets(self, intake: Intake, lookups: Lookups) -> tuple[Context, list[Bucket]]:
        by_firm = {
            name: lookups.pop(name)
            for name, recipe in self._needs.recipes.items()
            if isinstance(recipe, PriceIndexSpec) and name in lookups and self._scratch.folder
        }
        slices = {n: slice_of(t.index.get_level_values(0).to_numpy()) for n, t in by_firm.items()}
        buckets = []
        for index, (run, parcels) in enumerate(zip(intake.slices, intake.parcels, strict=True)):
            own = {n: t[(slices[n] >= run[0]) & (slices[n] <= run[-1])] for n, t in by_firm.items()}
            buckets.append(Bucket(index, parcels, own))
        shared = (self._needs, self._scratch, intake.sources, intake.timeline)
        return Context(*shared, lookups, {}), buckets

    def _add_market_totals(self, context: Context, buckets: Sequence[Bucket]) -> None:
        for name in self._needs.made:
            if isinstance(share := self._needs.recipes[name], MarketShareSpec):
                task = partial(passes.market_totals, context, name, share)
                totals = pd.concat(self._each("market shares", task, buckets))
                markets = list(range(1, totals.index.nlevels))
                context.lookups[name] = totals.groupby(level=markets).sum()

    def _add_bounds(self, context: Context, buckets: Sequence[Bucket]) -> None:
        names = self._job.prepare.tail_columns
        if not names:
            return
        stored = self._each("quantiles", partial(passes.store_tails, context), buckets)

        def gather(position: int) -> list[pd.Series]:
            tables = self._scratch.get(parcels[position] for parcels in stored)
            return [column for _, column in pa.concat_tables(tables).to_pandas().items()]

        groups = gather(0)
        for position, name in enumerate(names, start=1):
            context.bounds[name] = tail_bounds(gather(position)[0], groups, name, self._job)

    def _review(
        self, finished: Sequence[Finished], lines: list[dict[str, Any]], of_reading: list[str]
    ) -> list[str]:
        """Refuse what cannot run, while any earlier shards are still in place. Gives warnings."""
        job, portions = self._job, [portion for part in finished for portion in part.portions]
        industries = {portion.industry for portion in portions}
        limits.check_industries(len(industries), job)
        levels: dict[tuple[str, str], set[str]] = {}
        for part in finished:
            for key, values in part.levels.items():
                levels.setdefault(key, set()).update(values)
        limits.check_levels(levels)
        empty = [problem for name in job.models if (problem := _without_rows(name, lines))]
        of_job = list(meaning.deflation_warnings(self._needs))
        hints = [
            *of_reading,
            *meaning.ledger_warnings(lines, job),
            *ledger.as_warnings(note for part in finished for note in part.notes),
            *finished[0].warnings,
            *(of_job or finished[0].drifts),
        ]
        if len(empty) == len(job.models):
            raise DataError(" ".join([empty[0], *hints]))
        periods = {year for portion in portions for year in portion.rows}
        return [
            *empty,
            *hints,
            *meaning.lag_warnings(np.sum([part.pairs for part in finished], 0), periods, job),
            *meaning.id_warnings([part.id_values for part in finished], job),
            *meaning.industry_warnings(industries, job),
            *idle_settings(self._needs),
        ]

    def _write(self, finished: Sequence[Finished]) -> tuple[tuple[Industry, ...], str, list[str]]:
        portions: dict[str, list[regroup.Portion]] = {}
        for portion in sorted((p for f in finished for p in f.portions), key=lambda p: p.industry):
            portions.setdefault(portion.industry, []).append(portion)
        plans = list(regroup.plan_files(portions, self._most_rows))
        tasks = list(regroup.runs(plans, [plan.rows for plan in plans], self._most_rows))
        write = partial(regroup.write_files, self._job, self._folder, self._scratch)
        with layout.replacing_shards(self._folder):
            written = [file for files in self._each("shard", write, tasks) for file in files]
        files: dict[str, list[regroup.Written]] = {name: [] for name in portions}
        for file in written:
            files[file.plan.industry].append(file)
        warnings = []
        for name, model in self._job.models.items():
            moments = {i: np.sum([f.moments[name] for f in own], 0) for i, own in files.items()}
            warnings += input_warnings(moments, name, model)
        industries = tuple(regroup.describe(name, portions[name], files[name]) for name in files)
        return industries, regroup.fingerprint(written), warnings


def _caught(function: Callable[[Any], T], item: Any) -> T | DistmarkError:
    """Hand a user's error back as a value, since a cluster would wrap it in a traceback."""
    try:
        return function(item)
    except DistmarkError as error:
        return error


def _ledger(unidentified: list[ledger.Entry], finished: Sequence[Finished]) -> list[dict[str, Any]]:
    totals = [*(part.read for part in finished), *unidentified]
    (read,) = ledger.add_up([entry] for entry in totals)
    return ledger.as_table(read, [*unidentified, *ledger.add_up(part.entries for part in finished)])


def _without_rows(model: str, lines: list[dict[str, Any]]) -> str | None:
    own = [line for line in lines if line["model"] in (None, model) and line["step"] != "markup"]
    if own[-1]["rows_left"]:
        return None
    losses = sorted((line for line in own if line["rows"] > 0), key=lambda line: -line["rows"])
    reasons = "; ".join(f"{line['rows']:,} rows: {line['reason']}" for line in losses[:3])
    return f"No row is left for model {model} ({reasons}). Check these columns and steps."
