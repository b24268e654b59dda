"""The test predictions of a run that did not store them, from its other files and its labels."""

import csv
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from msrs_jax.config.loading import config_from_json
from msrs_jax.datasets.locations import Overlaps
from msrs_jax.datasets.roles import ROLE_NAMES, TEST, TRAIN, VALIDATION
from msrs_jax.datasets.survey import Survey
from msrs_jax.errors import UserError
from msrs_jax.evaluation.predictions import MAP, Part, chip_part
from msrs_jax.io import maps
from msrs_jax.io.classes import ClassTable


def chip_parts(folder: Path, classes: ClassTable) -> Iterator[Part]:
    rows = _rows(folder / "predictions.csv")
    truth, predicted = ([classes.ids.index(int(row[key])) for row in rows] for key in ("true_id", "class_id"))
    yield chip_part([row["file"] for row in rows], np.array(truth), np.array(predicted))


def scene_parts(folder: Path, survey: Survey, overlapping: bool) -> Iterator[Part]:
    """`overlapping` says that test labels on ground that was learnt from were left out."""
    if not survey.listed:
        labels = survey.labelled(0)[1]
        tested = maps.read_at(folder / "split.tif", maps.SPLIT_CLASSES, labels.places) + 1 == TEST
        places = labels.places[tested]
        found = maps.read_at(folder / "map.tif", survey.classes, places)
        yield Part("", places, labels.groups[tested], labels.codes[tested], {MAP: found})
        return
    roles = [ROLE_NAMES.index(row["split"]) for row in _rows(folder / "split.csv")]
    overlaps = Overlaps(survey.grids)
    for number in np.flatnonzero(np.equal(roles, TEST)).tolist():
        labels, name = survey.labelled(number)[1], survey.entries[number].name
        learnt = [
            m for m in overlaps.neighbours.get(number, ()) if overlapping and roles[m] in (TRAIN, VALIDATION)
        ]
        tested = ~overlaps.covered(number, labels.places, learnt)
        if len(places := labels.places[tested]):
            found = maps.read_at(folder / "maps" / f"{name}.tif", survey.classes, places)
            yield Part(name, places, np.zeros(len(places), np.int8), labels.codes[tested], {MAP: found})


def survey_of(folder: Path, config: dict[str, Any]) -> Survey:
    try:
        return Survey(config_from_json(config).data)
    except UserError as error:
        raise UserError(
            f"{folder} does not hold its test labels, and its data cannot be read from here: {error}"
        ) from error


def _rows(path: Path) -> list[dict[str, str]]:
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))
