"""test_predictions.npz: what a run predicted for each test pixel or chip, which paired tests need."""

import base64
import io
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from msrs_jax.io.atomic import atomic_path
from msrs_jax.io.classes import csv_text

NAME = "test_predictions.npz"
MAP, BARE, RIVAL = "map", "network", "rival"
SKIPPED = -2  # a pixel that the rival was not tested on; -1 is one that was left unmapped


class Part(NamedTuple):
    """The test pixels of one scene, or all test chips. Arrays are (n,), and classes are positions."""

    name: str  # of a list's scene
    places: np.ndarray  # sorted flat positions, or the chips' names
    groups: np.ndarray  # the same in every split of the same labels
    truth: np.ndarray
    predicted: dict[str, np.ndarray]


class Recorder:
    """Compresses each part as it comes, since a list's test pixels may not fit in memory."""

    def __init__(self) -> None:
        self._bytes = io.BytesIO()
        self._archive = zipfile.ZipFile(self._bytes, "w", zipfile.ZIP_DEFLATED)
        self._names: list[str] = []

    def add(self, part: Part) -> None:
        places = part.places if part.places.dtype.kind == "U" else np.diff(part.places, prepend=0)
        arrays = {"places": places, "groups": part.groups, "truth": part.truth} | part.predicted
        self._put({f"{len(self._names)}/{key}": array for key, array in arrays.items()})
        self._names.append(part.name)

    def add_rival(self, ranks: np.ndarray, predicted: np.ndarray) -> None:
        """`ranks` count the test pixels of all parts together."""
        self._put({RIVAL: np.stack([ranks, predicted])})

    def write(self, folder: Path) -> None:
        self._put({"names": np.array(self._names)})
        self._archive.close()
        with atomic_path(folder / NAME) as partial:
            partial.write_bytes(self._bytes.getvalue())

    def _put(self, arrays: dict[str, np.ndarray]) -> None:
        for key, array in arrays.items():
            with self._archive.open(f"{key}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def read_parts(folder: Path) -> Iterator[Part]:
    with np.load(folder / NAME, allow_pickle=False) as stored:
        start, rival = 0, stored.get(RIVAL)
        for number, name in enumerate(stored["names"].tolist()):
            places, groups, truth = (stored[f"{number}/{key}"] for key in ("places", "groups", "truth"))
            predicted = {key: stored[f"{number}/{key}"] for key in (MAP, BARE) if f"{number}/{key}" in stored}
            if rival is not None:
                ranks, classes = rival[:, (start <= rival[0]) & (rival[0] < start + len(truth))]
                predicted[RIVAL] = np.full(len(truth), SKIPPED, np.int16)
                predicted[RIVAL][ranks - start] = classes
            start += len(truth)
            yield Part(
                name, places if places.dtype.kind == "U" else places.cumsum(), groups, truth, predicted
            )


def chip_part(names: list[str], truth: np.ndarray, predicted: np.ndarray) -> Part:
    """Each chip is a group of its own, known by its name."""
    known = np.array([csv_text(name) for name in names])  # as in predictions.csv
    return Part("", known, known, truth, {MAP: predicted})


def as_text(classes: np.ndarray) -> str:
    """For a JSON note that outlives a stopped command."""
    return base64.b64encode(zlib.compress(classes.astype("<i2").tobytes())).decode()


def from_text(text: str) -> np.ndarray:
    return np.frombuffer(zlib.decompress(base64.b64decode(text)), "<i2")
