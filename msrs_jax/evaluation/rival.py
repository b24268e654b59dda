"""The classical pipeline that an analyst would otherwise run, chosen on the run's own validation ground."""

import itertools
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from msrs_jax.datasets.normalise import fit_mnf, fit_standardiser
from msrs_jax.datasets.roles import TEST, TRAIN, VALIDATION
from msrs_jax.datasets.statistics import CUBE_BANDS
from msrs_jax.evaluation import classical
from msrs_jax.evaluation.ground import Ground
from msrs_jax.evaluation.metrics import baseline_scores
from msrs_jax.evaluation.predictions import Recorder
from msrs_jax.refining.views import HALOS, Views
from msrs_jax.sampling.pixels import gather, surroundings

MAJORITY_SIDES = (5, 3, 7, 1)  # in order of preference; 1 is no filter
# The most pixels that it learns from, and that it classifies in order to filter those of each role.
LIMITS = {TRAIN: 3000, VALIDATION: 8000, TEST: 30_000}
_COMPONENTS = 20  # of MNF, in place of a cube's bands
_REACH = max(MAJORITY_SIDES) // 2
_CELL, _TILE = 16, 256


class _Filtered(NamedTuple):
    """Pixels to score, and those that their majority filters see; flat positions, both sorted."""

    scored: np.ndarray
    seen: np.ndarray


def rival_scores(
    ground: Ground, learnt_roles: Sequence[int], seed: int, recorder: Recorder | None = None
) -> dict[str, Any]:
    """Chooses among pipelines on validation, fits the best to some roles, and scores it on the test pixels.

    "map_oa" is the OA of the run's own map on the same pixels.
    """
    scene, labels, roles, rng = ground.scene, ground.labels, ground.roles, np.random.default_rng(seed)
    cube, truth, learnt = scene.image.bands > CUBE_BANDS, labels.codes, np.isin(roles, learnt_roles)
    bands = fit_mnf(scene.image).first(_COMPONENTS) if cube else fit_standardiser(scene.image)
    views = Views(bands, pan=fit_standardiser(scene.pan) if scene.pan else None)

    def features(view: str, places: np.ndarray) -> np.ndarray:
        return gather(partial(views.read, scene, view=view), scene.grid, _TILE, places, HALOS[view])

    def classify(view: str, method: str, train: np.ndarray, pixels: _Filtered) -> np.ndarray:
        return classical.fit(method, features(view, labels.places[train]), truth[train], seed)(
            features(view, pixels.seen)
        )

    train = classical.subsample(truth, roles == TRAIN, LIMITS[TRAIN], rng)
    methods = classical.methods_for(len(np.unique(truth[learnt])))
    view, method, side = "pixel", methods[0], MAJORITY_SIDES[0]
    if (roles == VALIDATION).any():
        (scored, pixels), accuracy = _sample(ground, VALIDATION, rng), {}
        for view, method in itertools.product(("pixel", "window"), methods):
            classes = classify(view, method, train, pixels)
            for side in MAJORITY_SIDES:
                accuracy[view, method, side] = np.mean(
                    majority(classes, pixels, side, labels.shape) == truth[scored]
                )
        view, method, side = max(accuracy, key=accuracy.__getitem__)

    scored, pixels = _sample(ground, TEST, rng)
    train = classical.subsample(truth, learnt, LIMITS[TRAIN], rng)
    mapped = majority(classify(view, method, train, pixels), pixels, side, labels.shape)
    if recorder:
        recorder.add_rival(ground.ranks_of(scored), mapped)
    name = f"{method} on {'MNF components' if cube else 'bands'}{' and PAN' * bool(scene.pan)}"
    name += " with 5 × 5 statistics" * (view == "window") + f", {side} × {side} majority filter" * (side > 1)
    subsampled = bool(ground.inside is not None or scored.size < np.count_nonzero(roles == TEST))
    return {
        **baseline_scores(name, truth[scored], mapped, labels.classes, subsampled=subsampled),
        "trained_on": train.size,
        "map_oa": float(np.mean(ground.predicted[scored] == truth[scored])),
    }


def _sample(ground: Ground, role: int, rng: np.random.Generator) -> tuple[np.ndarray, _Filtered]:
    """All labels of a role or, if their filters would see too many pixels, those in random cells."""
    image, chosen = ground.scene.image, np.flatnonzero(ground.roles == role)

    def filtered(places: np.ndarray) -> _Filtered:
        seen = surroundings(places, image.grid, _REACH)
        seen = seen if ground.inside is None else seen[ground.inside.take(seen)]
        if not image.all_valid:
            seen = seen[gather(lambda window: image.read(window)[1], image.grid, _TILE, seen)]
        return _Filtered(places, seen)

    pixels = filtered(ground.labels.places[chosen])
    if (count := len(pixels.seen)) > LIMITS[role]:
        rows, cols = np.divmod(pixels.scored, image.grid.cols)
        cells = np.unique(rows // _CELL * image.grid.cols + cols // _CELL, return_inverse=True)[1]
        chosen = chosen[rng.permutation(cells.max() + 1)[cells] <= cells.max() * LIMITS[role] / count]
        pixels = filtered(ground.labels.places[chosen])
    return chosen, pixels._replace(seen=np.union1d(*pixels))


def majority(classes: np.ndarray, pixels: _Filtered, side: int, shape: tuple[int, ...]) -> np.ndarray:
    """The commonest of `classes`, at `pixels.seen`, round each of `pixels.scored`. A tie keeps its own."""
    rows, cols = np.divmod(pixels.scored, shape[1])
    votes, each = np.zeros((len(rows), classes.max() + 1), np.int16), np.arange(len(rows))
    for down, right in itertools.product(range(-(side // 2), side // 2 + 1), repeat=2):
        places = pixels.scored + down * shape[1] + right
        at = np.searchsorted(pixels.seen, places).clip(max=len(pixels.seen) - 1)
        there = (pixels.seen[at] == places) & (cols + right >= 0) & (cols + right < shape[1])
        votes[each, classes[at]] += there * (2 + (down == right == 0))
    return np.asarray(votes.argmax(1))
