"""Data and results on an S3 server on loopback."""

import subprocess
import sys

import pytest
from upath import UPath

from distmark.api.engines import run_job
from distmark.errors import DistmarkError, JobError
from distmark.results.lock import FolderLock
from tests.support.cluster import CELLS, assert_same_results, job_in, manifest

pytest.importorskip("s3fs")
pytest.importorskip("moto")

SERVER = """
import logging, sys
from moto.server import ThreadedMotoServer
logging.disable()
server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
server.start()
print(server.get_host_and_port()[1], flush=True)
sys.stdin.read()
"""


def point_at(port, patch):
    """With all of this given, the S3 library has nothing to ask anyone else."""
    import s3fs

    for name in ("AWS_PROFILE", "AWS_SESSION_TOKEN", "AWS_ENDPOINT_URL_S3"):
        patch.delenv(name, raising=False)
    patch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{port}")
    patch.setenv("AWS_ACCESS_KEY_ID", "testing")
    patch.setenv("AWS_SECRET_ACCESS_KEY", "testing")
    patch.setenv("AWS_DEFAULT_REGION", "us-east-1")
    patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    patch.setenv("no_proxy", "127.0.0.1")
    s3fs.S3FileSystem.clear_instance_cache()


@pytest.fixture(scope="module")
def bucket():
    with (
        subprocess.Popen(
            [sys.executable, "-c", SERVER], stdin=subprocess.PIPE, stdout=subprocess.PIPE
        ) as server,
        pytest.MonkeyPatch.context() as patch,
    ):
        point_at(int(server.stdout.readline()), patch)
        bucket = UPath("s3://firms/")
        bucket.fs.mkdir("firms")
        yield bucket


def job_on(bucket, tmp_path, **bootstrap):
    job = job_in(tmp_path, **bootstrap)
    (bucket / "panel.parquet").write_bytes((tmp_path / "panel.parquet").read_bytes())
    panel = job.panel.model_copy(update={"path": str(bucket / "panel.parquet")})
    return job.model_copy(update={"panel": panel})


@pytest.mark.ray
def test_a_run_is_replaced_and_extended_on_s3(bucket, tmp_path, inline_result):
    out = bucket / "results"
    run_job(job_on(bucket, tmp_path, draws=2, seed=1), out, engine="inline")
    run_job(job_on(bucket, tmp_path, draws=4), out, engine="inline")
    run_job(job_on(bucket, tmp_path, draws_per_task=4), out, engine="ray", workers=2)
    assert manifest(out)["draws_reused"] == CELLS * 5
    assert_same_results(out, inline_result())


def test_locks_and_foreign_folders_hold_on_s3(bucket, tmp_path):
    job = job_on(bucket, tmp_path)
    with FolderLock(bucket / "held"), pytest.raises(DistmarkError, match="Another run"):
        run_job(job, bucket / "held")
    (bucket / "theirs/report.txt").write_text("theirs")
    with pytest.raises(JobError, match="not a distmark result folder"):
        run_job(job, bucket / "theirs")


def test_a_missing_bucket_is_explained(bucket, tmp_path):
    with pytest.raises(DistmarkError, match="bucket does not exist"):
        run_job(job_in(tmp_path), UPath("s3://nobodys/results"))
