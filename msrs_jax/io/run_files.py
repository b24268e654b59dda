"""The names that a run keeps for itself in its folder."""

import re
from pathlib import Path

from msrs_jax.io.legend import SIDECARS
from msrs_jax.io.source import first_bytes

FINAL = "final"  # the folder of the model that has learnt from all labels
MAPPED = ".mapped.jsonl"  # what an unfinished run has chosen and mapped so far
_MAP, _SPLIT = ([name + ending for ending in ("", *SIDECARS)] for name in ("map.tif", "split.tif"))
_PREDICTED = (*_MAP, "map.png", "maps", "by_scene.csv", "predictions.csv", "gradcam")
RESULTS = ("report.html", "metrics.json", "test_predictions.npz", "model", *_PREDICTED, FINAL)
OWNED = (*RESULTS, "checkpoints", "history.jsonl", *_SPLIT, "split.csv", "run_0")
_NESTED = re.compile(rf"{FINAL}|run_\d+|earlier|step_\d+")  # folders that hold those names again


def run_that_owns(path: Path) -> Path | None:
    """The run, or the model on its own, to which an absolute path belongs, whether or not it exists yet."""
    names = [part.casefold() for part in path.parts]
    for depth, folder in enumerate(path.parents, 1):
        if names[-depth] in ("arrays", "info", "_checkpoint_metadata") and _is_model(folder):
            return folder
        first = next((name for name in names[-depth:] if not _NESTED.fullmatch(name)), FINAL)
        if first in (*OWNED, "config.json", ".lock", MAPPED) and _is_run(folder):
            return folder
    return None


def _is_model(folder: Path) -> bool:
    return (folder / "arrays").is_dir() and (folder / "info/metadata").is_file()


def _is_run(folder: Path) -> bool:
    """A `final` that has been moved elsewhere has no config.json."""
    config = folder / "config.json"
    if config.is_file() and re.match(rb'\{\s*"format_version": \d+,\s*"config":', first_bytes(config)):
        return True
    return _is_model(folder / "model") and (folder / "history.jsonl").is_file()
