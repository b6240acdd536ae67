"""What `distmark check` and `distmark shard` say before anything is estimated."""

from distmark.cluster.plan import Forecast
from distmark.panel.shards import Shards
from distmark.spec.job import Job


def sample(shards: Shards) -> str:
    return "\n".join(map(str, [*shards.ledger, *shards.warnings]))


def preview(job: Job, shards: Shards, forecast: Forecast) -> str:
    return f"{sample(shards)}\n{len(forecast.cells)} cells, {forecast.core_seconds:.0f} s"
