"""The CSV files that describe chips. Text from users is kept from running as a formula."""

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from msrs_jax.io.atomic import atomic_path
from msrs_jax.io.classes import ClassTable, csv_text

_ROLES = ("unused", "train", "validation", "test")


def write_split(
    path: Path, names: Sequence[str], labels: np.ndarray, roles: np.ndarray, classes: ClassTable
) -> None:
    rows = zip(names, labels, roles, strict=True)
    _write(
        path,
        ["file", "class_id", "class", "split"],
        ([name, classes.ids[label], classes.names[label], _ROLES[role]] for name, label, role in rows),
    )


def write_predictions(
    path: Path,
    names: Sequence[str],
    probabilities: np.ndarray,
    classes: ClassTable,
    truth: np.ndarray | None = None,
) -> None:
    """From (n, classes). A chip whose probabilities are NaN was unreadable, and gets empty cells."""

    def row(i: int) -> list[object]:
        best = int(probabilities[i].argmax())
        if np.isnan(probabilities[i, best]):
            return [names[i], None, None, None]
        known = [] if truth is None else [classes.ids[truth[i]], classes.names[truth[i]]]
        return [names[i], classes.ids[best], classes.names[best], _number(probabilities[i, best]), *known]

    header = ["file", "class_id", "class", "probability"]
    _write(path, header if truth is None else [*header, "true_id", "true_class"], map(row, range(len(names))))


def write_probabilities(
    path: Path, names: Sequence[str], probabilities: np.ndarray, classes: ClassTable
) -> None:
    rows = zip(names, probabilities, strict=True)
    _write(path, ["file", *classes.names], ([name, *map(_number, values)] for name, values in rows))


def _number(probability: float) -> float | None:
    return None if np.isnan(probability) else round(float(probability), 6)


def _write(path: Path, header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    with atomic_path(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        for row in (header, *rows):
            writer.writerow(csv_text(cell) if isinstance(cell, str) else cell for cell in row)
