"""A whole sweep: a series of runs for each combination."""

import contextlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from msrs_jax.config import Config
from msrs_jax.progress import Progress
from msrs_jax.run.arrays import arrays_as_files
from msrs_jax.run.blame import blaming
from msrs_jax.run.experiment import stored_metrics
from msrs_jax.run.local_copies import with_local_inputs
from msrs_jax.run.series import Runner, Series
from msrs_jax.run.spread_folder import Team
from msrs_jax.sharing import Kept
from msrs_jax.sweeps import manifest, same_test
from msrs_jax.sweeps.axes import Axis
from msrs_jax.sweeps.grid import Combination
from msrs_jax.training.loop import Monitor


def run_sweep(
    axes: Sequence[Axis], combinations: Sequence[Combination], workdir: Path, monitor: Monitor
) -> dict[str, dict[str, Any]]:
    """Brings the folder to a finished state, and returns each combination's metrics by its label."""
    team, kept = Team(workdir), Kept()
    with Progress("working"), team.locked(), contextlib.ExitStack() as stack:
        found = team.in_each_folder(lambda: manifest.begun(workdir, axes))
        begun = {entry["folder"]: entry for entries in found.values() for entry in entries}
        folders = _folders(axes, combinations, begun)
        configs, needs = {}, {}
        for folder, each in folders.items():
            configs[folder] = stack.enter_context(arrays_as_files(each.config))
            with blaming(each.label):
                needs[folder] = same_test.room_needed(each.config, _patch(configs[folder], kept))
        rooms = same_test.rooms(needs, {folder: entry["split"] for folder, entry in begun.items()})

        series: list[Series] = []
        for folder, each in folders.items():
            config = same_test.with_room(configs[folder], needs[folder], rooms[folder])
            series.append(Series(config, workdir / folder, _watching(monitor, each, not series), each.label))
        runner = Runner(team, kept, (Exception,))
        tests = dict(zip(folders, runner.check(series), strict=True))
        entries = [
            manifest.entry(each, folder, rooms[folder], tests[folder]) for folder, each in folders.items()
        ]
        entries += [entry for folder, entry in begun.items() if folder not in folders]
        same_test.warn_of_other_tests(sorted(entries, key=lambda entry: entry["folder"] not in begun))
        team.in_each_folder(lambda: manifest.write(workdir, axes, entries))
        runner.run()
    return {each.label: stored_metrics(each.path) for each in series}


def _folders(
    axes: Sequence[Axis], combinations: Sequence[Combination], begun: dict[str, manifest.Entry]
) -> dict[str, Combination]:
    folders: dict[str, Combination] = {}
    for each in combinations:
        known = (folder for folder, entry in begun.items() if entry["values"] == each.values)
        folders[next(known, None) or manifest.new_folder(each, axes, {*begun, *folders})] = each
    return folders


def _patch(config: Config, kept: Kept) -> tuple[int, int] | None:
    if not same_test.needs_patch(config):
        return None
    from msrs_jax.run.labelled_scenes import fit_scenes

    fitted = fit_scenes(with_local_inputs(config, kept), kept)
    return None if fitted.split.survey.listed else (fitted.task.patch, fitted.task.radius)


def _watching(monitor: Monitor, combination: Combination, first: bool) -> Monitor:
    callback = monitor.callback
    return Monitor(
        monitor.profile if first else None,
        callback and (lambda row: callback(row | {"combination": combination.label})),
        combination.config.seed,
    )
