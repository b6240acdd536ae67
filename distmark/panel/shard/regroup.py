"""From buckets of firms to shard files by industry and year."""

import hashlib
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from upath import UPath

from distmark.panel.prepare.checks import input_moments
from distmark.panel.prepare.ledger import count_firms
from distmark.panel.sample import usable
from distmark.panel.shard.keys import hash_texts
from distmark.panel.shard.layout import Industry, ShardFile, write_file
from distmark.panel.shard.scratch import Parcel, Scratch
from distmark.spec.job import Job

PARCEL_ROWS = 32_768


class Portion(NamedTuple):
    """What one bucket holds of one industry."""

    industry: str
    firms: int
    rows: dict[int, int]
    """By year."""
    parcels: list[tuple[int, int, Parcel]]
    """Each with its first and last year."""


class FilePlan(NamedTuple):
    industry: str
    file: ShardFile
    rows: int
    parcels: list[Parcel]


class Written(NamedTuple):
    plan: FilePlan
    usable: dict[str, dict[int, int]]
    revenue: dict[int, float]
    digests: list[bytes]
    """One for each year."""
    moments: dict[str, np.ndarray]
    """For each model; see `input_moments`."""


def split_by_industry(rows: pd.DataFrame, scratch: Scratch, name: str) -> list[Portion]:
    """Store a bucket's rows, which are sorted by key, in the order (industry, year, key)."""
    industries = rows["_industry"].array
    by_industry = np.argsort(industries.codes, kind="stable")
    edges = np.searchsorted(industries.codes[by_industry], range(len(industries.categories) + 1))
    keys, years = rows["_key"].to_numpy(), rows["_year"].to_numpy()
    table = pa.table({c: _to_arrow(rows[c]) for c in rows.columns if c != "_industry"})
    found, tables = [], []
    for industry, (start, stop) in zip(
        industries.categories, itertools.pairwise(edges), strict=True
    ):
        if start == stop:
            continue
        members = by_industry[start:stop]
        order = members[_by_year(years[members])]
        blocks = [order[i : i + PARCEL_ROWS] for i in range(0, len(order), PARCEL_ROWS)]
        tables += [table.take(block) for block in blocks]
        spans = [(int(years[block[0]]), int(years[block[-1]])) for block in blocks]
        found.append((industry, count_firms(keys[members]), _count(years[order]), spans))
    parcels = iter(scratch.put(name, tables))
    return [
        Portion(industry, firms, counts, [(*span, next(parcels)) for span in spans])
        for industry, firms, counts, spans in found
    ]


def plan_files(portions: dict[str, list[Portion]], most_rows: int) -> Iterator[FilePlan]:
    """One file for each industry, or for each run of years where that would be too large."""
    for number, (industry, shares) in enumerate(portions.items()):
        years = sorted({year for share in shares for year in share.rows})
        rows = {year: sum(share.rows.get(year, 0) for share in shares) for year in years}
        for run in runs(years, list(rows.values()), most_rows):
            parcels = [
                parcel
                for share in shares
                for first, last, parcel in share.parcels
                if first <= run[-1] and last >= run[0]
            ]
            file = ShardFile(f"industry-{number:05d}-{run[0]}.parquet", tuple(run))
            yield FilePlan(industry, file, sum(rows[year] for year in run), parcels)


def runs(items: Iterable, sizes: Iterable[int], limit: int) -> Iterator[list]:
    """Consecutive items in groups whose sizes add up to `limit` at most, where they can."""
    run: list = []
    total = 0
    for item, size in zip(items, sizes, strict=True):
        if run and total + size > limit:
            yield run
            run, total = [], 0
        run.append(item)
        total += size
    if run:
        yield run


def write_files(
    job: Job, folder: UPath, scratch: Scratch, plans: Sequence[FilePlan]
) -> list[Written]:
    return [_write(job, folder, scratch, plan) for plan in plans]


def describe(name: str, portions: Sequence[Portion], files: Sequence[Written]) -> Industry:
    return Industry(
        name=name,
        files=tuple(file.plan.file for file in files),
        rows=sum(file.plan.rows for file in files),
        firms=sum(portion.firms for portion in portions),
        usable={
            model: {year: n for file in files for year, n in file.usable[model].items()}
            for model in files[0].usable
        },
        revenue={year: total for file in files for year, total in file.revenue.items()},
    )


def fingerprint(files: Iterable[Written]) -> str:
    digest = hashlib.sha256()
    for file in files:
        for year in file.digests:
            digest.update(file.plan.industry.encode() + year)
    return digest.hexdigest()


def _write(job: Job, folder: UPath, scratch: Scratch, plan: FilePlan) -> Written:
    # Buckets are ranges of keys and come in order, so a stable sort by year is all that is left.
    table = pa.concat_tables(scratch.get(plan.parcels)).combine_chunks()
    years = table["_year"].to_numpy()
    order = _by_year(years)
    order = order[(years[order] >= plan.file.years[0]) & (years[order] <= plan.file.years[-1])]
    table, years = table.take(order), years[order]
    edges = [*np.searchsorted(years, plan.file.years), len(years)]
    spans = [slice(start, stop) for start, stop in itertools.pairwise(edges)]
    write_file(folder / plan.file.name, [table[span] for span in spans])

    rows = table.to_pandas(use_threads=False, split_blocks=True)
    sales = np.nan_to_num(rows["_revenue"].to_numpy() * rows["_weight"].to_numpy())
    masks = {name: usable(rows, model, job.panel) for name, model in job.models.items()}
    return Written(
        plan._replace(parcels=[]),
        usable={name: _count(years[mask]) for name, mask in masks.items()},
        revenue={y: float(sales[s].sum()) for y, s in zip(plan.file.years, spans, strict=True)},
        digests=_digests(table, spans),
        moments={
            name: input_moments(rows, masks[name], model, job.panel)
            for name, model in job.models.items()
        },
    )


def _digests(table: pa.Table, spans: Sequence[slice]) -> list[bytes]:
    digests = [hashlib.sha256() for _ in spans]
    for name in sorted(set(table.column_names) - {"_firm"}):  # The key stands for the id.
        column = table[name].combine_chunks()
        if pa.types.is_large_string(column.type):
            values = hash_texts(column.fill_null(""))
        else:
            values = column.to_numpy(zero_copy_only=False)
        for digest, span in zip(digests, spans, strict=True):
            digest.update(name.encode())
            digest.update(values[span].data)
    return [digest.digest() for digest in digests]


def _to_arrow(column: pd.Series) -> pa.Array:
    if column.dtype.kind in "fiub":
        return pa.array(column.to_numpy(), from_pandas=True)
    return pa.chunked_array(pa.array(column)).combine_chunks().cast(pa.large_string())


def _by_year(years: np.ndarray) -> np.ndarray:
    """A radix sort, at this width."""
    return np.argsort((years - years[:1]).astype(np.int16), kind="stable")


def _count(years: np.ndarray) -> dict[int, int]:
    distinct, counts = np.unique(years, return_counts=True)
    return dict(zip(distinct.tolist(), counts.tolist(), strict=True))
