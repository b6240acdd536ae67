"""CPU time and peak memory of preparing and sharding a large panel in one process.

    python -m benchmarks.prepare_memory [--rows 10000000] [--format csv|parquet] [--industries 50]

The panel is written to a temporary folder, year by year and in random order within each, so no
firm's rows lie together. Each job then runs in a fresh process. Exits with 1 past the limit.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from distmark.panel.shard.shards import write_shards
from distmark.spec.job import parse_job

LIMIT_BYTES = 2e9
YEARS = range(2001, 2011)
INCOME = ["id", "year", "naics", "sales", "materials", "wages"]
BALANCE = ["id", "year", "assets", "investment", "employees"]
JOINED = "two files"


def year_table(year, firms, industries):
    rng = np.random.default_rng(year)
    firm = rng.permutation(firms)
    size = np.exp(np.random.default_rng(0).normal(6, 1.5, firms))[firm]
    amounts = {"sales": 1.0, "materials": 0.5, "wages": 0.2, "assets": 0.8, "investment": 0.1}
    return pa.table(
        {
            "id": np.char.zfill(firm.astype(str), 9),
            "year": np.full(firms, year),
            "naics": 1000 + firm % industries,
            **{
                name: (share * size * rng.lognormal(0, 0.3, firms)).round(2)
                for name, share in amounts.items()
            },
            "employees": rng.poisson(size / 50),
            "region": firm % 20,
        }
    )


def write_panel(path, rows, industries, columns=None):
    years = YEARS[::-1] if columns == BALANCE else YEARS  # The joined files differ in order.
    tables = (year_table(year, rows // len(YEARS), industries) for year in years)
    tables = (table.select(columns or table.column_names) for table in tables)
    first = next(tables)
    open_writer = pyarrow.csv.CSVWriter if path.suffix == ".csv" else pyarrow.parquet.ParquetWriter
    with open_writer(path, first.schema) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)


def jobs(path):
    deflators = path.with_name("deflators.csv")
    deflators.write_text("year,index\n" + "".join(f"{y},{1.02 ** (y - 2001)}\n" for y in YEARS))
    panel = {"path": str(path), "firm": "id", "year": "year", "revenue": "sales"}
    model = {
        "method": "acf",
        "output": "sales",
        "flexible": ["materials"],
        "fixed": ["employees", "assets"],
        "spending": {"materials": "materials"},
    }
    prepare = {
        "filter": ["employees >= 1"],
        "interpolate": ["sales"],
        "derive": {"cost_share": "(materials + wages) / sales"},
        "deflators": {"path": str(deflators), "index": "index", "columns": {"output": "sales"}},
        "capital": {"k": {"initial": "assets", "investment": "investment", "depreciation": 0.1}},
        "market_shares": {"share": {}},
        "trim": {"cost_share": [0.01, 0.99]},
        "switchers": "mode",
    }
    prepared = model | {"output": "output", "fixed": ["employees", "k"], "controls": ["share"]}
    by_industry = panel | {"industry": "naics"}
    join = {"path": str(path.with_stem("income")), "join": {"path": str(path.with_stem("balance"))}}
    return {
        JOINED: {"panel": by_industry | join, "models": {"m": model}},
        "no [prepare]": {"panel": by_industry, "models": {"m": model}},
        "one industry": {"panel": panel, "models": {"m": model}},
        "eight steps": {"panel": by_industry, "prepare": prepare, "models": {"m": prepared}},
    }


def measure(job, folder):
    start = time.process_time()
    shards = write_shards(parse_job(job), folder)
    seconds = time.process_time() - start
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    return shards.ledger[0]["rows_left"], seconds, peak


def in_fresh_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--industries", type=int, default=50)
    parser.add_argument("--format", choices=["csv", "parquet"], default="csv")
    parser.add_argument("--jobs", nargs="+", help="by default all")
    options = parser.parse_args()
    peaks = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / f"panel.{options.format}"
        chosen = {name: job for name, job in jobs(path).items() if name in (options.jobs or [name])}
        files = {"income": INCOME, "balance": BALANCE} if JOINED in chosen else {}
        files |= {"panel": None} if chosen.keys() - {JOINED} else {}
        for stem, columns in files.items():
            file = path.with_stem(stem)
            in_fresh_process(write_panel, file, options.rows, options.industries, columns)
            print(f"{file.name}: {file.stat().st_size / 1e6:,.0f} MB")
        print(f"{'job':<14}{'rows':>12}{'seconds':>9}{'peak GB':>9}")
        for name, job in chosen.items():
            rows, seconds, peak = in_fresh_process(measure, job, Path(folder) / "shards")
            print(f"{name:<14}{rows:>12,}{seconds:>9.1f}{peak / 1e9:>9.2f}", flush=True)
            peaks.append(peak)
    return int(max(peaks) > LIMIT_BYTES)


if __name__ == "__main__":
    sys.exit(main())
