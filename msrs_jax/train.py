"""Reads, splits, trains, tests, maps and reports. Resumes a workdir that it finds unfinished."""

import argparse
import importlib.util
import shlex
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from msrs_jax import cli, runtime
from msrs_jax.config import Config, load_config, override
from msrs_jax.config.loading import MODULE
from msrs_jax.environment import as_typed
from msrs_jax.errors import UserError, require_local
from msrs_jax.parallel.hosts import add_host_arguments, cluster, speaks
from msrs_jax.sweeps.axes import Axis, axes_of
from msrs_jax.sweeps.grid import Combination, combinations


def train(
    config: Config,
    workdir: str | Path,
    *,
    profile: str | Path | None = None,
    network: Any = None,
    callback: Callable[[dict[str, Any]], object] | None = None,
) -> dict[str, Any]:
    """Runs `config` into the folder `workdir`, and returns the contents of its metrics.json.

    `profile` is a folder for a jax.profiler trace of a few steps. `network`, a class or "FILE.py:CLASS",
    replaces the config's. `callback` gets each new row of history.jsonl, with "run" (from 0) and "phase"
    ("training" or "refit"). Raises UserError for a mistake in the config or the files, and Stopped after
    saving on SIGTERM or Ctrl-C.
    """
    config = override(config, {} if network is None else {MODULE: network})
    _check(config, workdir, profile)

    from msrs_jax.parallel.mesh import Devices
    from msrs_jax.run.arrays import arrays_as_files
    from msrs_jax.run.experiment import run_once, stored_metrics
    from msrs_jax.run.folder import RunFolder
    from msrs_jax.run.leader import led_by_run
    from msrs_jax.run.local_copies import local_workdir
    from msrs_jax.run.series import run_series
    from msrs_jax.training.loop import Monitor

    path, devices = local_workdir(workdir), Devices()
    devices.on_each(lambda: _refuse_sweep_in(path))
    monitor = Monitor(Path(profile) if profile else None, callback, config.seed)
    with arrays_as_files(config) as config:
        if config.runs == 1:
            devices = led_by_run(devices, RunFolder(path), config)
            run_once(config, RunFolder(path), devices, monitor)
        else:
            run_series(config, path, monitor)
    return stored_metrics(path, devices)


def sweep(
    config: Config | str | Path | None,
    workdir: str | Path,
    *sweeps: Any,
    callback: Callable[[dict[str, Any]], object] | None = None,
) -> dict[str, dict[str, Any]]:
    """Trains every combination of `sweeps` into `workdir`, and returns each one's metrics by its label.

    A sweep is the text of a `--sweep`, a `msrs_jax.sweeps.Sweep`, or a dict such as {"split.train": [5, 10]}.
    `callback` is as for `train`, with "combination" too. Runs side by side call it from their threads.
    If some runs fail, the others finish, and then a UserError lists those.
    """
    axes = axes_of(sweeps)
    return _sweep(axes, combinations(config, {}, axes), Path(workdir), None, callback)


def _sweep(
    axes: Sequence[Axis],
    grid: Sequence[Combination],
    workdir: Path,
    profile: Path | None,
    callback: Any = None,
) -> dict[str, dict[str, Any]]:
    for combination in grid:
        _check(combination.config, workdir, profile)

    from msrs_jax.run.local_copies import local_workdir
    from msrs_jax.sweeps.running import run_sweep
    from msrs_jax.training.loop import Monitor

    return run_sweep(axes, grid, local_workdir(workdir), Monitor(profile, callback))


def _refuse_sweep_in(workdir: Path) -> None:
    if (workdir / "sweep.json").exists():
        raise UserError(f"{workdir} holds a sweep. Repeat its --sweep flags, or choose another --workdir.")


def _check(config: Config, workdir: str | Path | None, profile: str | Path | None) -> None:
    config.check()
    require_local(workdir, "--workdir", or_bucket=True)
    require_local(profile, "--profile")
    if config.train.tensorboard and not importlib.util.find_spec("tensorboardX"):
        raise UserError(
            "train.tensorboard needs the package tensorboardX. Install the `tensorboard` extra:"
            " pip install -e '.[tensorboard]', or MSRS_EXTRAS=tensorboard for launch/run.sh."
        )


def add_arguments(parser: argparse.ArgumentParser) -> None:
    cli.add_config_arguments(parser, required=False)
    parser.add_argument(
        "--sweep",
        action="append",
        metavar="KEY=A,B",
        help="a run for each value; or config=A,B; or a named sweep or its file. Several are crossed",
    )
    parser.add_argument(
        "--workdir",
        type=Path,
        metavar="DIR",
        help="the run folder (default: runs/CONFIG_NAME, or runs/CLASS; with the sweeps' names added)",
    )
    parser.add_argument(
        "--profile", type=Path, metavar="DIR", help="write a jax.profiler trace of a few steps"
    )
    add_host_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    hosts = cluster(arguments)
    if arguments.sweep:
        _run_sweep(arguments, hosts)
    else:
        _run_config(arguments, hosts)


def _run_config(arguments: argparse.Namespace, hosts: dict[str, Any] | None) -> None:
    if not arguments.config:
        raise UserError("No config is given. Add --config FILE_OR_NAME.")
    if arguments.network:  # its file may compute as it is imported, and JAX cannot be set up after that
        runtime.start(hosts)
    config = load_config(arguments.config, arguments.overrides)
    _check(config, arguments.workdir, arguments.profile)
    name = config.model.network if arguments.network else Path(arguments.config).stem
    workdir = (arguments.workdir or Path("runs") / name).expanduser()

    from msrs_jax.io.downloads import datasets
    from msrs_jax.run.folder import RunFolder
    from msrs_jax.run.series_folder import SeriesFolder

    if hosts is None:  # several hosts check under the leader's lock alone, or they would race it
        (RunFolder if config.runs == 1 else SeriesFolder)(workdir).kept_values(config)
    if config.data.name in datasets.DATA_SETS:
        datasets.resolve(config.data.name, config.data.image, config.data.labels)
    if not arguments.network:
        runtime.start(hosts)
    metrics = train(config, workdir, profile=arguments.profile)

    from msrs_jax.reporting.text import summary_lines

    if speaks():
        print(*summary_lines(metrics), as_typed(f"Report: {workdir / 'report.html'}"), sep="\n")


def _run_sweep(arguments: argparse.Namespace, hosts: dict[str, Any] | None) -> None:
    if early := bool(hosts is not None or arguments.network):  # as for one config
        runtime.start(hosts)
    axes = axes_of(arguments.sweep)
    grid = combinations(arguments.config, arguments.overrides, axes)
    names = [Path(arguments.config).stem] if arguments.config else []
    workdir = arguments.workdir or Path("runs") / "_".join([*names, *(axis.name for axis in axes)])
    if not early:
        runtime.start(hosts)
    _sweep(axes, grid, workdir, arguments.profile)

    from msrs_jax.evaluation.comparison import compare_runs
    from msrs_jax.io.bucket_runs import folder_of
    from msrs_jax.reporting.tables import as_text

    if speaks():
        folder = folder_of(workdir)
        try:
            print(as_text(compare_runs([folder])))
        except UserError as error:  # the runs are done all the same
            print(f"No one table holds these runs: {error}")
        print(f"To write it to a file: msrs compare {shlex.quote(str(folder))} --out table.html")


if __name__ == "__main__":
    cli.run_command("train")
