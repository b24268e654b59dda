"""What the pixels or chips alone earn: a classical classifier on the run's own split."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from msrs_jax.datasets.roles import TEST, TRAIN, UNUSED, VALIDATION
from msrs_jax.evaluation.classical import classify, subsample
from msrs_jax.evaluation.ground import Ground
from msrs_jax.evaluation.metrics import baseline_scores
from msrs_jax.evaluation.predictions import Recorder
from msrs_jax.io.classes import ClassTable
from msrs_jax.sampling.pixels import gather
from msrs_jax.sampling.quotas import role_counts

_TILE_VALUES = 1 << 21
# The most that the classical baseline reads for each role.
PIXEL_LIMITS = {TRAIN: 4000, VALIDATION: 2000, TEST: 20_000}
CHIP_LIMITS = {TRAIN: 2000, VALIDATION: 500, TEST: 1000}
_ROLES = {"train": TRAIN, "validation": VALIDATION, "test": TEST, "unused": UNUSED}
_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)


def spectral_baseline(ground: Ground, seed: int) -> dict[str, Any]:
    """An entry of "baselines" in metrics.json."""
    image, labels = ground.scene.image, ground.labels

    def spectra(chosen: np.ndarray) -> np.ndarray:
        side = max(16, math.isqrt(_TILE_VALUES // image.bands))
        return gather(lambda window: image.read(window)[0], image.grid, side, labels.places[chosen]).astype(
            float
        )

    scores = _classical(
        spectra, "single-pixel spectra", labels.codes, ground.roles, labels.classes, PIXEL_LIMITS, seed
    )
    return scores | {"subsampled": scores["subsampled"] or ground.inside is not None}


def chip_checks(
    pixels_of: Callable[[int], np.ndarray],
    labels: np.ndarray,
    split: np.ndarray,
    classes: ClassTable,
    *,
    seed: int,
    recorder: Recorder | None = None,
) -> dict[str, Any]:
    """Counts and a classical baseline for (n,) chips. `pixels_of(i)` is chip i, (rows, cols, bands)."""
    labels = np.asarray(labels)

    def features(places: np.ndarray) -> np.ndarray:
        return np.array([_chip_features(pixels_of(int(place))) for place in places])

    classical = _classical(
        features, "colour and edge statistics", labels, split, classes, CHIP_LIMITS, seed, recorder
    )
    return {
        "split": {"unit": "images", **split_counts(role_counts(labels, split, len(classes)), classes)},
        "baselines": {"classical": classical},
    }


def split_counts(counts: np.ndarray, classes: ClassTable) -> dict[str, Any]:
    """From the labels of each role, (classes, 4)."""

    def named(row: np.ndarray) -> dict[str, int]:
        return {name: int(row[role]) for name, role in _ROLES.items()}

    rows = [{"id": int(number), **named(row)} for number, row in zip(classes.ids, counts, strict=True)]
    return {**named(counts.sum(0)), "classes": rows}


def _classical(
    features_at: Callable[[np.ndarray], np.ndarray],
    features_name: str,
    labels: np.ndarray,
    split: np.ndarray,
    classes: ClassTable,
    limits: dict[int, int],
    seed: int,
    recorder: Recorder | None = None,
) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    train, val, test = (subsample(labels, split == r, limits[r], rng) for r in (TRAIN, VALIDATION, TEST))
    features = features_at(np.concatenate([train, val, test]))
    train_features, val_features, test_features = np.split(features, np.cumsum([train.size, val.size]))
    truth = labels.ravel()
    method, predicted = classify(
        (train_features, truth[train]), (val_features, truth[val]), test_features, int(rng.integers(2**31))
    )
    if recorder:
        recorder.add_rival(np.flatnonzero(split == TEST).searchsorted(test), predicted)
    subsampled = bool(test.size < np.count_nonzero(split == TEST))
    scores = baseline_scores(
        f"{method} on {features_name}", truth[test], predicted, classes, subsampled=subsampled
    )
    return {**scores, "trained_on": train.size}


def _chip_features(pixels: np.ndarray) -> np.ndarray:
    """Quantiles of each band and of its difference from grey, and of edge strength at three scales."""
    pixels = np.atleast_3d(pixels)
    step = max(1, min(pixels.shape[:2]) // 64)
    pixels = np.nan_to_num(pixels[::step, ::step].astype(np.float32), posinf=0, neginf=0)
    grey = pixels.mean(-1, keepdims=True)
    edges = [np.hypot(*(grey - np.roll(grey, gap, axis) for axis in (0, 1))) for gap in (1, 2, 4)]
    planes = np.concatenate([pixels, pixels - grey, *edges], -1).reshape(grey.size, -1)
    ranked = np.sort(planes.T, axis=1)
    return ranked[:, [int(share * grey.size) for share in _QUANTILES]].ravel().astype(float)
