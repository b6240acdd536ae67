"""The files in deploy/. Set DISTMARK_KUBERAY_CRDS to KubeRay's ray-operator/config/crd/bases."""

import os
import re
import subprocess
import sys
from pathlib import Path

import jsonschema
import pytest
import yaml

from distmark.cluster.privacy import QUIET

DEPLOY = Path(__file__).parents[2] / "deploy"


def ray_job():
    return yaml.safe_load((DEPLOY / "rayjob.yaml").read_text())


def strict(schema):
    """Kubernetes drops a key that it does not know, so a misspelt one must be an error here."""
    if "properties" in schema:
        properties = {name: strict(each) for name, each in schema["properties"].items()}
        return schema | {"properties": properties, "additionalProperties": False}
    return schema | {"items": strict(schema["items"])} if "items" in schema else schema


def test_the_ray_job_meets_kuberays_schema():
    folder = os.environ.get("DISTMARK_KUBERAY_CRDS")
    if not folder:
        pytest.skip("DISTMARK_KUBERAY_CRDS names no folder of KubeRay's definitions")
    definition = yaml.load((Path(folder) / "ray.io_rayjobs.yaml").read_text(), yaml.CSafeLoader)
    (version,) = (each for each in definition["spec"]["versions"] if each["name"] == "v1")
    validator = jsonschema.Draft4Validator(strict(version["schema"]["openAPIV3Schema"]))
    job = ray_job()
    validator.validate(job)
    job["spec"]["rayClusterSpec"]["workerGroupSpecs"][0]["replica"] = 1
    assert not validator.is_valid(job)


def test_every_pod_is_quiet_and_the_cluster_wants_a_token():
    cluster = ray_job()["spec"]["rayClusterSpec"]
    assert cluster["authOptions"] == {"mode": "token"}
    for group in (cluster["headGroupSpec"], *cluster["workerGroupSpecs"]):
        (container,) = group["template"]["spec"]["containers"]
        assert QUIET.items() <= {(each["name"], each["value"]) for each in container["env"]}


def test_the_ray_job_grows_from_no_workers_and_can_be_created_again():
    job = ray_job()
    cluster = job["spec"]["rayClusterSpec"]
    assert "name" not in job["metadata"]
    assert cluster["enableInTreeAutoscaling"]
    for group in cluster["workerGroupSpecs"]:
        assert group["replicas"] == group["minReplicas"] == 0 < group["maxReplicas"]


@pytest.mark.parametrize("name", ["cpu.Dockerfile", "slurm.sbatch"])
def test_the_image_and_the_slurm_script_set_every_switch(name):
    text = (DEPLOY / name).read_text()
    assert QUIET.items() <= set(re.findall(r"(RAY_\w+)=(\S+)", text))
    assert "ray_bootstrap_config.yaml" in text or "private_home" in text


def test_the_slurm_script_asks_for_its_arguments():
    done = subprocess.run(["bash", DEPLOY / "slurm.sbatch"], capture_output=True, text=True)
    assert done.returncode != 0
    assert "Give the job file" in done.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="Slurm runs on Linux")
@pytest.mark.parametrize(
    ("granted", "megabytes"),
    [
        ({"SLURM_MEM_PER_GPU": "1000"}, 2000),
        ({"SLURM_MEM_PER_CPU": "100"}, 800),
        ({"SLURM_MEM_PER_NODE": "5000"}, 5000),
    ],
)
def test_the_slurm_script_tells_ray_what_the_job_was_granted(granted, megabytes, tmp_path):
    """Slurm, Ray and Python are stand-ins here, which only pass on or note their arguments."""
    programs = {
        "srun": 'while [[ $1 != bash ]]; do shift; done; exec "$@"',
        "ray": 'echo "$@" $(stat -c %a "$HOME" "$RAY_TMPDIR") "$HOME" >said~ && mv said~ said',
        "python": "echo 1",
        "timeout": "for _ in {1..2400}; do [[ -e said ]] || sleep 0.05; done",
        "distmark": "",
    }
    for name, text in programs.items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{text}\n")
        (tmp_path / name).chmod(0o700)
    variables = granted | {"SLURM_CPUS_ON_NODE": "8", "SLURM_GPUS_ON_NODE": "2"}
    variables |= {"SLURM_JOB_NUM_NODES": "1", "SLURM_JOB_ID": "1", "SLURMD_NODENAME": "n1"}
    variables |= {"PATH": f"{tmp_path}:{os.defpath}", "HOME": "/nowhere", "TMPDIR": str(tmp_path)}
    script = ["bash", DEPLOY / "slurm.sbatch", "job.toml", "out"]
    subprocess.run(script, env=variables, cwd=tmp_path, check=True, timeout=300)
    *options, home_mode, link_mode, home = (tmp_path / "said").read_text().split()
    assert {"--num-cpus=8", "--num-gpus=2", f"--memory={megabytes * 700_000}"} <= set(options)
    assert (home_mode, link_mode, Path(home).parent) == ("700", "700", tmp_path)
    assert not Path(home).exists()
