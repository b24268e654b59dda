"""Reads, splits, trains, tests, maps and reports. Resumes a workdir that it finds unfinished."""

import argparse
from pathlib import Path
from typing import Any

from msrs_jax import cli, runtime
from msrs_jax.config import Config, load_config, override
from msrs_jax.errors import require_local
from msrs_jax.parallel.hosts import add_host_arguments, cluster


def train(config: Config, workdir: str | Path, *, profile: str | Path | None = None) -> dict[str, Any]:
    """Runs `config` into the folder `workdir`, and returns the contents of its metrics.json.

    `profile` is a folder for a jax.profiler trace of a few steps. Raises UserError for a mistake in the
    config or the files, and Stopped after saving on SIGTERM or Ctrl-C.
    """
    config = override(config, {})
    config.check()
    _check_folders(workdir, profile)

    from msrs_jax.parallel.mesh import Devices
    from msrs_jax.run.experiment import run_experiment
    from msrs_jax.run.folder import RunFolder

    folder = RunFolder(Path(workdir).expanduser())
    return run_experiment(config, folder, Devices(), Path(profile) if profile else None)


def _check_folders(workdir: str | Path | None, profile: str | Path | None) -> None:
    require_local(workdir, "--workdir")
    require_local(profile, "--profile")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    cli.add_config_arguments(parser)
    parser.add_argument(
        "--workdir", type=Path, metavar="DIR", help="the run folder (default: runs/CONFIG_NAME)"
    )
    parser.add_argument(
        "--profile", type=Path, metavar="DIR", help="write a jax.profiler trace of a few steps"
    )
    add_host_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    config = load_config(arguments.config, arguments.overrides)
    config.check()
    _check_folders(arguments.workdir, arguments.profile)
    hosts = cluster(arguments)
    workdir = (arguments.workdir or Path("runs") / Path(arguments.config).stem).expanduser()

    from msrs_jax.io.downloads import datasets
    from msrs_jax.run.folder import RunFolder

    if hosts is None:  # several hosts check under the leader's lock alone, or they would race it
        RunFolder(workdir).kept_values(config)
    if config.data.name in datasets.DATA_SETS:
        datasets.resolve(config.data.name, config.data.image, config.data.labels)
    runtime.start(hosts)
    metrics = train(config, workdir, profile=arguments.profile)

    import jax

    from msrs_jax.reporting.text import summary_lines

    if jax.process_index() == 0:
        print(*summary_lines(metrics), f"Report: {workdir / 'report.html'}", sep="\n")


if __name__ == "__main__":
    cli.run_command("train")
