"""Finished runs as their folders hold them, found in sweeps, among repeats or alone. No JAX."""

import csv
import hashlib
import json
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from msrs_jax.errors import UserError, require_local
from msrs_jax.evaluation import predictions
from msrs_jax.evaluation.metrics import count_pairs
from msrs_jax.evaluation.predictions import MAP, Part
from msrs_jax.formats import check_version
from msrs_jax.io.classes import ClassTable

_DAMAGE = (OSError, EOFError, ValueError, LookupError, TypeError, csv.Error, zipfile.BadZipFile, zlib.error)


class Run:
    def __init__(self, path: Path, surveys: dict[str, Any]) -> None:
        """`surveys` keeps the data that have been read for runs without stored predictions."""
        self._surveys = surveys
        self.path, self.metrics = path, _read(path / "metrics.json", "oa", "classes", "confusion")
        self.classes = ClassTable.from_json(self.metrics["classes"])
        self.config = _config(path)

    def parts(self) -> Iterator[Part]:
        if (self.path / predictions.NAME).is_file():
            return predictions.read_parts(self.path)
        from msrs_jax.evaluation import earlier_runs

        if (self.path / "predictions.csv").is_file():
            return earlier_runs.chip_parts(self.path, self.classes)
        if (data := json.dumps(self.config["data"])) not in self._surveys:
            self._surveys[data] = earlier_runs.survey_of(self.path, self.config)
        overlapping = bool(self.metrics["split"].get("shared_left_out"))
        return earlier_runs.scene_parts(self.path, self._surveys[data], overlapping)

    @cached_property
    def test_set(self) -> str | UserError:
        """A digest of its test pixels and their labels, or why they cannot be known."""
        digest, ids, count = hashlib.sha256(), np.array(self.classes.ids), len(self.classes)
        tally = np.zeros((count, count + 1), np.int64)
        try:
            for part in self.parts():
                places = part.places if part.places.dtype.kind == "U" else part.places.astype(np.int64)
                for array in (np.array(part.name), places, ids[part.truth]):
                    digest.update(array.tobytes())
                tally += count_pairs(part.truth, part.predicted[MAP], count)
        except UserError as error:
            return error
        except _DAMAGE as error:
            return UserError(f"The predictions of {self.path} cannot be read ({error}).")
        if tally[:, 1:].tolist() != self.metrics["confusion"]:
            return UserError(f"The predictions or labels of {self.path} have changed since it was scored.")
        return digest.hexdigest()


@dataclass
class Series:
    """Runs that differ only in their seeds."""

    label: str
    path: Path
    folders: list[Path]  # of all its runs, finished or not
    sweep: Path | None = None
    values: dict[str, Any] = field(default_factory=dict)  # of the sweep's axes
    paper: dict[str, Any] = field(default_factory=dict)
    runs: list[Run] = field(default_factory=list)  # the finished ones

    @property
    def unfinished(self) -> list[Path]:
        return [folder for folder in self.folders if folder not in [run.path for run in self.runs]]


def find_series(given: Sequence[str | Path]) -> list[Series]:
    """Those in some folders, each once and with a label of its own."""
    found: dict[Path, Series] = {}
    for name in given:
        require_local(name, "A run")
        for series in _series_in(Path(name).expanduser()):
            found.setdefault(series.path.resolve(), series)
    surveys: dict[str, Any] = {}
    for series in found.values():
        series.runs = [Run(path, surveys) for path in series.folders if (path / "metrics.json").is_file()]
    above = {path: list(path.parts[1:-1]) for path in found}
    while True:  # labels that clash take on the names of the folders above
        labels = [series.label for series in found.values()]
        clashing = [path for path, series in found.items() if labels.count(series.label) > 1 and above[path]]
        for path in clashing:
            found[path].label = f"{above[path].pop()}/{found[path].label}"
        if not clashing:
            return [replace(x, label=x.label.encode(errors="replace").decode()) for x in found.values()]


def _series_in(path: Path) -> list[Series]:
    def repeats(folder: Path, count: int) -> list[Path]:
        return [folder / f"run_{i}" for i in range(count)]

    if (path / "sweep.json").is_file():
        return [
            Series(
                row["label"],
                path / row["folder"],
                repeats(path / row["folder"], row["runs"]),
                path,
                row["values"],
                row.get("paper") or {},
            )
            for row in _read(path / "sweep.json", "combinations")["combinations"]
        ]
    count = max(_config(path).get("runs", 0), len(list(path.glob("run_[0-9]*/config.json"))))
    if count > 1 or (path / "run_0").is_dir():
        return [Series(path.resolve().name, path, repeats(path, max(count, 1)))]
    if count or (path / "metrics.json").is_file():
        return [Series(path.resolve().name, path, [path])]
    raise UserError(f"{path} is not the folder of a run or a sweep. Give the --workdir of a train command.")


def _config(path: Path) -> dict[str, Any]:
    """Results that a run has outgrown have none."""
    return dict(_read(path / "config.json", "config")["config"]) if (path / "config.json").is_file() else {}


def _read(path: Path, *keys: str) -> dict[str, Any]:
    try:
        stored = json.loads(path.read_text(encoding="utf-8"))
        version, *_ = (stored[key] for key in ("format_version", *keys))
    except (ValueError, KeyError, TypeError):
        raise UserError(f"{path} is damaged, or was not written by msrs_jax. Leave its folder out.") from None
    check_version(version, path)
    return dict(stored)
