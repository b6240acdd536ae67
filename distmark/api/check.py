"""What `distmark check` does: read the data of a job and of its sweep, and estimate nothing."""

from upath import UPath

from distmark.api.terminal.preview import preview
from distmark.api.terminal.progress import progress_bar
from distmark.api.terminal.render import render
from distmark.pipeline.plan import forecast
from distmark.pipeline.settings import Settings
from distmark.pipeline.sharding import ShardStore
from distmark.pipeline.sweep import SweepForecast, forecast_sweep
from distmark.report.text import counted, duration
from distmark.spec.job import Job
from distmark.spec.sweep import specifications
from distmark.storage import scratch_folder


def check_job(job: Job) -> str:
    swept = specifications(job)
    with scratch_folder() as scratch, progress_bar() as progress:
        store = ShardStore(UPath(scratch), None, lambda files: map, progress)
        shards = store.shards_for(job)
        sweep = [render([_sweep(forecast_sweep(job, swept, store))])] if swept else []
        return "\n\n".join([preview(job, shards, forecast(job, shards, Settings().cores)), *sweep])


def _sweep(sweep: SweepForecast) -> str:
    reading = "once" if sweep.shardings == 1 else f"in {sweep.shardings} ways"
    return (
        f"The sweep has {counted(sweep.specifications, 'specification')}, and all are valid. With "
        f"them the panel is prepared {reading}. They add "
        f"{counted(sweep.estimations, 'estimation')} of a model, and roughly "
        f"{duration(sweep.core_seconds)} on one core."
    )
