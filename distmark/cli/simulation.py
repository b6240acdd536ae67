"""Commands that work on simulated economies."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from distmark.cli.options import Device, DeviceOption, Engine, EngineOption
from distmark.errors import JobError

if TYPE_CHECKING:
    from distmark.simulate import Design

DEMO = {"firms": 600, "years": 10, "industries": 4, "entry_exit": True}
Size = Annotated[int | None, typer.Option(help="Each economy has its own default.")]


def simulate(
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="A new folder for the panel and its job.")
    ],
    economy: Annotated[
        str,
        typer.Argument(
            help="baseline, monopolists, revenue-only, labour-augmenting, oligopoly "
            "or demand-shocks."
        ),
    ] = "baseline",
    firms: Annotated[int | None, typer.Option(help="In each industry and year.")] = None,
    years: Size = None,
    industries: Size = None,
    seed: int = 0,
    entry_exit: Annotated[bool, typer.Option("--entry-exit", help="Firms come and go.")] = False,
    settings: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="An economy's option.")
    ] = None,
) -> None:
    """Write a simulated panel with its true markups, and a job file for it."""
    from distmark.simulate import configure

    options: dict[str, Any] = {"firms": firms, "years": years, "industries": industries}
    options |= {"seed": seed, "entry_exit": entry_exit}
    for setting in settings or ():
        key, equals, value = setting.partition("=")
        if not equals:
            raise JobError(f"Cannot read --set {setting}. Write it as KEY=VALUE.")
        options[key.strip()] = value.strip()
    job = _write(configure(economy, **options), out)
    print(
        f"Wrote {out / 'panel.parquet'} and {job}. Next: distmark run {job} --out {out / 'results'}"
    )


def demo(
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Keep the panel, job and results here.")
    ] = None,
    engine: EngineOption = Engine.ray,
    device: DeviceOption = Device.auto,
) -> None:
    """Simulate a small economy, run it on Ray and Dask, and show the estimate beside the truth."""
    import tempfile

    import pandas as pd

    from distmark import api
    from distmark.api.terminal.truth import beside_truth
    from distmark.simulate import configure

    with tempfile.TemporaryDirectory(prefix="distmark-") as scratch:
        folder = out or Path(scratch)
        job = _write(configure("baseline", **DEMO), folder)
        results = api.run(job, folder / "results", engine=engine.value, device=device.value)
        print(beside_truth(results, pd.read_parquet(folder / "panel.parquet")))
    if out:
        print(f"The panel, its job file and the results are in {out}.")


_MARK = "# Written by distmark for a simulated economy.\n"


def _write(design: "Design", folder: Path) -> Path:
    """Write panel.parquet, an industry at a time, and job.toml. Returns the job file."""
    import pyarrow as pa
    import pyarrow.parquet as pq
    import tomli_w

    panel, job = folder / "panel.parquet", folder / "job.toml"
    tables = design.job()
    tables |= {"panel": {"path": panel.name, **tables["panel"]}, "bootstrap": {"draws": 250}}
    text = _MARK + tomli_w.dumps(tables)
    untouched = job.is_file() and job.read_bytes() == text.encode()
    if folder.is_file() or ((panel.exists() or job.exists()) and not untouched):
        raise JobError(f"{folder} already holds other data or another job. Name a new folder.")
    folder.mkdir(parents=True, exist_ok=True)
    job.write_bytes(text.encode())
    parts = (pa.Table.from_pandas(frame, preserve_index=False) for frame in design.frames())
    first = next(parts)
    with pq.ParquetWriter(panel, first.schema) as writer:
        writer.write_table(first)
        for part in parts:
            writer.write_table(part)
    return job
