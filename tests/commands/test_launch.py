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
# A pod whose workers are the folders in pod/.
GCLOUD = r"""#!/bin/bash
set -e
last=${*: -1}
case $4 in
  ssh) for home in "$PWD"/pod/*; do (cd "$home" && HOME=$home sh -c "${last#--command=}"); done ;;
  describe) ls pod | paste -sd';' ;;
  scp) if [[ $last == --worker=all ]]; then for home in pod/*; do cp "$5" "$home/${6#pod:}"; done
       else cp "pod/${last#--worker=}/${5#pod:}" "$6"; fi ;;
esac
"""
POD = [ROOT / "launch/tpu_pod.sh", "--tpu", "pod", "--zone", "z"]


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
    script(tmp_path / "gcloud", GCLOUD)
    (tmp_path / "pod/0").mkdir(parents=True)
    env = os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}", "PYTHON": python, "SLURM_JOB_ID": "1"}
    env["HOME"] = str(tmp_path)

    def run(*command):
        done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True, check=True)
        assert not list(tmp_path.rglob("pwned"))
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
    """The image's own Python is too old, as on the usual one, and its pip is as strict as Ubuntu 24.04's."""
    (tmp_path / "python3").rename(tmp_path / "newer")
    pip = '[[ $2 == pip && ${*: -3:1} == --target ]] && install -D ../../uv_wheel "${*: -2:1}/bin/uv"'
    script(tmp_path / "python3", f"#!/bin/bash\n{pip}\n")
    uv = """#!/bin/bash
if [[ $1 == venv ]]; then install -D ../../newer "${*: -1}/bin/python"; else cp "${*: -2:1}" pins; fi
"""
    script(tmp_path / "uv_wheel", uv)
    pod = ["env", f"PATH={tmp_path}:/usr/bin:/bin", *POD]  # without any uv of this machine's
    with pytest.raises(subprocess.CalledProcessError) as refusal:
        launch(*pod, *AWKWARD)
    assert "not Python 3.11 or later" in refusal.value.stderr
    for options in (["--install", "file:///w.whl"], []):
        assert json.loads(launch(*pod, *options, *AWKWARD)) == TRAIN
    assert (tmp_path / "pod/0/pins").read_text() == (ROOT / "constraints.txt").read_text()


def write(folder, names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(name)


def files(folder):
    found = (path for path in folder.rglob("*") if path.is_file() and path.name != ".msrs-sent")
    return {str(path.relative_to(folder)): path.read_text() for path in found}


def test_a_pod_is_sent_what_the_arguments_name_and_keeps_its_own_files(launch, tmp_path):
    needed = [
        "my config.py",
        "net.py",
        "d/B1.tif",
        "d/B2.tif",
        "d/it's $(touch pwned).shp",
        "d/p.mat",
        "more/x",
    ]
    needed += ["d/it's $(touch pwned).dbf", "d/a.csv", "d/b.csv"]
    write(tmp_path, [*needed, "d/other.tif", "8"])
    (tmp_path / "pod/1").mkdir()
    words = [
        *POD,
        "--send",
        "more",
        "my config.py",
        "--network",
        "net.py:Net",
        "--config.data.image=d/B?.tif",
    ]
    words += ["--config.data.labels", needed[4], "--config.data.pan=d/p.mat:pan", "--config.seed=8"]
    words += ["--sweep", "data.classes=d/a.csv,d/b.csv", f"--config.model.weights={tmp_path}/d/other.tif"]
    launch(*words)
    assert files(tmp_path / "pod/0") == files(tmp_path / "pod/1") == {name: name for name in needed}

    (tmp_path / "net.py").write_text("edited here")
    launch(*words)
    assert (tmp_path / "pod/1/net.py").read_text() == "edited here"
    (tmp_path / "pod/1/net.py").write_text("edited there")
    with pytest.raises(subprocess.CalledProcessError) as refusal:
        launch(*words)
    assert "another net.py of its own" in refusal.value.stderr and not refusal.value.stdout
    assert (tmp_path / "pod/1/net.py").read_text() == "edited there"


def test_results_come_from_every_worker_that_has_some_even_after_a_failure(launch, tmp_path):
    write(tmp_path / "pod/1/my runs", ["run_0/report.html", "run_0/checkpoints/5/info"])
    write(tmp_path / "pod/2/my runs", ["run_1/report.html"])
    script(tmp_path / "python3", '#!/bin/sh\n[ "$1" = -c ] || exit 2\n')
    with pytest.raises(subprocess.CalledProcessError) as failure:
        launch(*POD, "agcnet", "--workdir=~/my runs")
    assert failure.value.returncode == 2
    launch(*POD, "--fetch-only", "agcnet", "--workdir", "my runs")
    expected = {f"worker_{i + 1}/run_{i}/report.html": f"run_{i}/report.html" for i in range(2)}
    assert [files(folder) for folder in (tmp_path / "fetched").iterdir()] == [expected] * 2
    assert not list(tmp_path.rglob("*.tar"))


@pytest.mark.parametrize(
    ("event", "restarts", "requeued"),
    [("kill -USR1 $PPID", 0, True), ("kill -USR1 $PPID", 20, False), ("kill -TERM $$", 0, False)],
    ids=["time limit", "too often", "cancelled"],
)
def test_slurm_queues_a_job_again_at_its_time_limit_once_it_has_saved(
    launch, tmp_path, event, restarts, requeued
):
    task = f"trap 'sleep 0.1; echo saved >>log; exit 143' TERM; echo $$ >pid; {event}"
    script(tmp_path / "srun", f"#!/bin/bash\n{task}\nfor _ in {{1..600}}; do sleep 0.05; done\n")
    script(tmp_path / "scancel", '#!/bin/bash\n[[ $* == "--signal=TERM 1" ]] && kill -TERM "$(<pid)"\n')
    script(tmp_path / "scontrol", '#!/bin/sh\necho "$@" >>log\n')
    with pytest.raises(subprocess.CalledProcessError) as stop:
        launch("env", f"SLURM_RESTART_COUNT={restarts}", ROOT / "launch/slurm.sh", "agcnet")
    assert stop.value.returncode == 143
    assert (tmp_path / "log").read_text() == "saved\n" + "requeue 1\n" * requeued


@pytest.mark.parametrize(
    "words", [["export", "run", "--out", "net"], ["prepare", "--config", "agcnet"]], ids=str
)
def test_a_command_that_needs_no_accelerator_starts_none(words, tmp_path):
    """Its work is replaced by a look at JAX's devices, which fails for the platform that is asked for."""
    look = "lambda *_, **__: sys.exit(__import__('jax').devices()[0].platform)"
    code = f"import sys; from msrs_jax import cli, {words[0]} as x; x.load_config = lambda *_: None;"
    code += f"x.{words[0]} = {look}; cli.main({words})"
    env = os.environ | {"JAX_PLATFORMS": "absent", "PYTHONPATH": str(ROOT)}
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=env, capture_output=True, text=True)
    assert done.stderr.split() == ["cpu"]


@pytest.mark.parametrize(
    "words",
    [
        ["train", "--config", "sms_aacf_ip", "--workdir", "s3://bucket/run"],
        ["train", "--config", "sms_aacf_ip", "--profile", "/vsigs/bucket/run"],
        ["predict", "s3://bucket/run", "--image", "a.tif", "--out", "map.tif"],
        ["predict", "run", "--image", "a.tif", "--out", "s3://bucket/run"],
        ["export", "run", "--out", "az://bucket/run"],
        ["doctor", "--json", "s3://bucket/run"],
        ["cache"],
    ],
    ids=" ".join,
)
def test_an_address_that_cannot_be_used_is_refused_and_makes_no_folder(words, tmp_path, monkeypatch, capsys):
    (tmp_path / "run/model").mkdir(parents=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(runtime, "start", lambda *_, **__: None)
    monkeypatch.setenv("MSRS_DATA_DIR", "s3://bucket/run" if words == ["cache"] else str(tmp_path))
    assert cli.exit_status(words[0], words[1:]) == 2
    assert "give /mnt/bucket/run" in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["run"]
