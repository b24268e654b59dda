import json
import os
import shlex
import shutil
import subprocess
import sys

import pytest

from msrs_jax import cli, runtime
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
    env["HOME"] = str(tmp_path)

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


@pytest.mark.parametrize(("forbidden", "flag"), [("", "--no-compile"), ("1", "--compile")])
def test_pip_compiles_what_python_could_not_keep(forbidden, flag, tmp_path):
    stand_in = """#!/bin/sh
if [ "$2" = venv ]; then mkdir -p "$3/bin" && cp "$0" "$3/bin/python"; elif [ "$2" = pip ]; then echo "$@"; fi
"""
    env = os.environ | {"PYTHON": script(tmp_path / "python", stand_in), "PYTHONDONTWRITEBYTECODE": forbidden}
    command = ["bash", "-c", 'source launch/environment.sh; ensure_environment "$0" ""', tmp_path / "env"]
    done = subprocess.run(command, cwd=ROOT, env=env, capture_output=True, text=True, check=True)
    assert flag in done.stdout.split()


def test_a_pod_worker_gets_a_newer_python_and_the_pinned_versions(launch, tmp_path):
    """The image's own Python is too old, as on the usual one."""
    (tmp_path / "python3").rename(tmp_path / "newer")
    script(tmp_path / "python3", "#!/bin/sh\nexit 1\n")
    uv = """#!/bin/bash
if [[ $1 == venv ]]; then install -D newer "${*: -1}/bin/python"; else cp "${*: -2:1}" pins; fi
"""
    script(tmp_path / "uv", uv)
    pod = [ROOT / "launch/tpu_pod.sh", "--tpu", "pod", "--zone", "z"]
    with pytest.raises(subprocess.CalledProcessError) as refusal:
        launch(*pod, *AWKWARD)
    assert "not Python 3.11 or later" in refusal.value.stderr
    for options in (["--install", "file:///w.whl"], []):
        assert json.loads(launch(*pod, *options, *AWKWARD)) == TRAIN
    assert (tmp_path / "pins").read_text() == (ROOT / "constraints.txt").read_text()


@pytest.mark.parametrize(
    "words",
    [
        ["train", "--config", "sms_aacf_ip", "--workdir", "gs://bucket/run"],
        ["train", "--config", "sms_aacf_ip", "--profile", "/vsigs/bucket/run"],
        ["predict", "gs://bucket/run", "--image", "a.tif", "--out", "map.tif"],
        ["predict", "run", "--image", "a.tif", "--out", "s3://bucket/run"],
        ["export", "run", "--out", "gs://bucket/run"],
        ["doctor", "--json", "gs://bucket/run"],
        ["cache"],
    ],
    ids=" ".join,
)
def test_a_bucket_s_address_is_refused_and_makes_no_folder(words, tmp_path, monkeypatch, capsys):
    (tmp_path / "run/model").mkdir(parents=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(runtime, "start", lambda *_, **__: None)
    monkeypatch.setenv("MSRS_DATA_DIR", "gs://bucket/run" if words == ["cache"] else str(tmp_path))
    assert cli.exit_status(words[0], words[1:]) == 2
    assert "give /mnt/bucket/run" in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["run"]
