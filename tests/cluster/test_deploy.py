"""The files in deploy/. Set DISTMARK_KUBERAY_CRDS to KubeRay's ray-operator/config/crd/bases."""

import os
import re
import subprocess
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


@pytest.mark.parametrize("name", ["cpu.Dockerfile", "slurm.sbatch"])
def test_the_image_and_the_slurm_script_set_every_switch(name):
    text = (DEPLOY / name).read_text()
    assert QUIET.items() <= set(re.findall(r"(RAY_\w+)=(\S+)", text))
    assert "ray_bootstrap_config.yaml" in text or "private_home" in text


def test_the_slurm_script_asks_for_its_arguments():
    done = subprocess.run(["bash", DEPLOY / "slurm.sbatch"], capture_output=True, text=True)
    assert done.returncode != 0
    assert "Give the job file" in done.stderr
