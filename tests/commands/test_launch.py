import argparse
import json
import os
import shlex
import shutil
import subprocess
import sys

import pytest

from msrs_jax.parallel import hosts
from tests.tiny import ROOT

AWKWARD = [
    "my config.py",
    '--config.data.image=it\'s $(touch pwned) `a`; "b" & 地图\n*.tif',
    "--config.seed=1",
]
TRAIN = ["-m", "msrs_jax.train", "--config", *AWKWARD]


def script(path, text):
    path.write_text(text)
    path.chmod(0o755)
    return str(path)


@pytest.fixture
def launch(tmp_path):
    """Runs a command beside stand-ins for srun, gcloud and a Python that prints its arguments."""
    printer = f"#!{sys.executable}\nimport json, sys\n"
    printer += "print(1234 if sys.argv[1] == '-c' else json.dumps(sys.argv[1:]))\n"
    python = script(tmp_path / "python3", printer)
    script(tmp_path / "srun", '#!/bin/sh\nshift 2\nexec "$@"\n')
    script(tmp_path / "gcloud", '#!/bin/bash\nlast=${*: -1}\nexec sh -c "${last#--command=}"\n')
    env = os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}", "PYTHON": python, "SLURM_JOB_ID": "1"}

    def run(*command):
        done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True, check=True)
        assert not (tmp_path / "pwned").exists()
        return done.stdout

    return run


@pytest.mark.parametrize(
    ("name", "options"),
    [("local.sh", ["--processes", "1"]), ("slurm.sh", []), ("tpu_pod.sh", ["--tpu", "pod", "--zone", "z"])],
)
def test_arguments_arrive_unchanged_and_a_dry_run_prints_the_same_command(launch, name, options):
    received = json.loads(launch(ROOT / "launch" / name, *options, *AWKWARD))
    assert received[:2] + received[-4:] == TRAIN
    printed = launch(ROOT / "launch" / name, "--dry-run", *options, *AWKWARD)
    assert json.loads(launch("bash", "-c", printed)) == received


def test_the_pod_command_reaches_every_worker(launch):
    options = ["--dry-run", "--tpu", "pod", "--zone", "z", "--project", "p", "--install", "file:///w.whl"]
    *words, remote = shlex.split(launch(ROOT / "launch/tpu_pod.sh", *options, "agcnet"))
    assert words == [
        "gcloud",
        "compute",
        "tpus",
        "tpu-vm",
        "ssh",
        "pod",
        "--zone=z",
        "--project=p",
        "--worker=all",
    ]
    assert "msrs-jax[tpu] @ file:///w.whl" in shlex.split(remote)


@pytest.mark.parametrize("name", ["local.sh", "slurm.sh", "tpu_pod.sh"])
def test_no_config_gets_the_usage(name):
    done = subprocess.run([ROOT / "launch" / name], capture_output=True, text=True)
    assert done.returncode == 2 and done.stderr.startswith("usage:")


@pytest.mark.skipif(not shutil.which("shellcheck"), reason="needs shellcheck")
def test_shellcheck():
    done = subprocess.run(
        ["shellcheck", "-x", *ROOT.glob("launch/*.sh"), ".ci/run"], cwd=ROOT, capture_output=True
    )
    assert done.returncode == 0, done.stdout.decode()


def test_slurm_is_joined_only_under_srun(monkeypatch):
    no_flags = argparse.Namespace(coordinator=None, num_processes=None, process_id=None)
    monkeypatch.setenv("SLURM_NTASKS", "4")
    monkeypatch.delenv("SLURM_STEP_NUM_TASKS", raising=False)
    assert hosts.cluster(no_flags) is None
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "4")
    assert hosts.cluster(no_flags) == {"cluster_detection_method": "slurm"}
