"""Commands that work on simulated economies."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from distmark.cli.options import Device, DeviceOption, Engine, EngineOption, ForceOption
from distmark.errors import JobError

if TYPE_CHECKING:
    from distmark.simulate import Design

DEMO: dict[str, Any] = {
    "firms": 600,
    "years": 10,
    "industries": 4,
    "entry_exit": True,
    "captive": 0.05,
    "markup_growth": 0.011,
    "demand_growth": 0.02,
    "productivity_growth": 0.01,
    "inflation": 0.02,
}
Size = Annotated[int | None, typer.Option(help="Each economy has its own default.")]


def simulate(
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="A new folder for the panel and its job.")
    ],
    economy: Annotated[
        str,
        typer.Argument(
            help="baseline, monopolists, revenue-only, labour-augmenting, oligopoly, "
            "demand-shocks, trends or census."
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
    force: ForceOption = False,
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
    job = _write(configure(economy, **options), out, force)
    print(
        f"Wrote {out / 'panel.parquet'} and {job}. Next: distmark run {job} --out {out / 'results'}"
    )


def demo(
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Keep the panel, job and results here.")
    ] = None,
    engine: EngineOption = Engine.ray,
    device: DeviceOption = Device.auto,
    force: ForceOption = False,
) -> None:
    """Simulate an economy with trends, run it, and show the estimate beside the truth."""
    import pandas as pd

    from distmark import api
    from distmark.api.terminal.truth import beside_truth
    from distmark.simulate import configure
    from distmark.storage import scratch_folder

    with scratch_folder() as scratch:
        folder = out or scratch
        job = _write(configure("trends", **DEMO), folder, force)
        results = api.run(
            job, folder / "results", engine=engine.value, device=device.value, force=force
        )
        print(beside_truth(results, pd.read_parquet(folder / "panel.parquet")))
    if out:
        print(f"The panel, its job file and the results are in {out}.")


_MARK = "# Written by distmark for a simulated economy.\n"


def _write(design: "Design", folder: Path, force: bool) -> Path:
    """Write panel.parquet, an industry at a time, and job.toml. Returns the job file."""
    import pyarrow as pa
    import pyarrow.parquet as pq
    import tomli_w

    from distmark.storage import Record

    panel, job, record = "panel.parquet", "job.toml", Record(folder)
    tables = design.job()
    tables |= {"panel": {"path": panel, **tables["panel"]}, "bootstrap": {"draws": 250}}
    text = (_MARK + tomli_w.dumps(tables)).encode()
    if (folder / job).is_file() and (folder / job).read_bytes() == text:
        record.trust([job])
        if panel not in record.names and _holds(folder / panel, design):
            record.trust([panel])
    record.check([job, panel], force, "Name a new folder")
    parts = (pa.Table.from_pandas(frame, preserve_index=False) for frame in design.frames())
    first = next(parts)
    with record.replacing(panel) as stream, pq.ParquetWriter(stream, first.schema) as writer:
        writer.write_table(first)
        for part in parts:
            writer.write_table(part)
    record.write({job: text})
    return folder / job


def _holds(panel: Path, design: "Design") -> bool:
    """Whether a panel of which there is no record is the one that would be written."""
    import pandas as pd

    try:
        found = pd.read_parquet(panel)
        wanted = pd.concat(design.frames(), ignore_index=True)
        pd.testing.assert_frame_equal(found, wanted[found.columns], check_dtype=False, rtol=1e-9)
    except (OSError, ValueError, KeyError, AssertionError):
        return False
    return True
