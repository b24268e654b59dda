"""The report's pictures, as data URIs. They hold no text: captions and legends belong to the page."""

import base64
import io
import math
from collections.abc import Sequence

import numpy as np
from PIL import Image
from scipy import ndimage

from msrs_jax.datasets.roles import TEST, TRAIN, VALIDATION
from msrs_jax.io.classes import to_rgb
from msrs_jax.io.labels.pixels import Labels
from msrs_jax.io.rasters.raster import Raster
from msrs_jax.reporting.illustrations import SceneIllustrations, shown_bands, to_picture

BLANK = "#f4f4f2"
# Told apart by lightness as well as hue, for colour-blind readers.
SPLIT_COLOURS = {"unused": "#d0d0cc", "test": "#9ecae9", "validation": "#f0a202", "train": "#14284b"}
ERROR_COLOURS = {"right": "#c5d8e4", "wrong": "#c81e1e"}
HEAT = ("#000004", "#57106e", "#bc3754", "#f98e09", "#fcffa4")
SIDE, WIDE_SIDE = 640, 1280  # the longest side of a scene's picture, and of one that gets a row to itself
_THUMBNAIL = 224
_SPARSE, _SPECKS = 0.1, 0.004  # shares of a picture, below which points are all kept, and enlarged


def columns_for(shape: tuple[int, ...]) -> int:
    """How many pictures of this (rows, cols) fit side by side on a desktop."""
    aspect = shape[1] / shape[0]
    return 1 if aspect > 2.5 else 2 if aspect > 1.15 else 4


def step_for(shape: tuple[int, ...]) -> int:
    """Scene pixels along the side of one picture pixel."""
    return math.ceil(max(shape) / (WIDE_SIDE if columns_for(shape) == 1 else SIDE))


def scene_pictures(illustrations: SceneIllustrations) -> dict[str, str]:
    """The image, labels, split, map and errors, all of one size."""
    labels, roles, colours = illustrations.labels, illustrations.roles, illustrations.labels.classes.colours
    step, zoom, test = step_for(labels.shape), max(1, SIDE // max(labels.shape)), roles == TEST

    def stack(*masks: np.ndarray) -> np.ndarray:
        """The position of the last of `masks` that is true at each picture pixel, or -1."""
        layers = [shrink(labels, mask.view(np.int8) - 1, step, zoom) >= 0 for mask in masks]
        return np.asarray(np.max([np.where(layer, at, -1) for at, layer in enumerate(layers)], axis=0))

    split = stack(labels.codes >= 0, test, roles == VALIDATION, roles == TRAIN)
    errors = stack(test, test & (illustrations.predicted != labels.codes))
    layers = {
        "labels": _paint(shrink(labels, labels.codes, step, zoom), colours),
        "split": _paint(split, list(SPLIT_COLOURS.values())),
        "map": _paint(illustrations.map(step), colours),
        "errors": _paint(errors, list(ERROR_COLOURS.values())),
    }
    if illustrations.final is not None:
        layers["final"] = _paint(illustrations.final(step), colours)
    return {
        "image": _uri(_overview(illustrations.scene.image, step), zoom, "JPEG"),
        **{name: _uri(picture, zoom, "PNG") for name, picture in layers.items()},
    }


def shrink(labels: Labels, values: np.ndarray, step: int, zoom: int = 1) -> np.ndarray:
    """Each label's value or -1, at every `step`th pixel, but keeping every point when they are sparse."""
    rows, cols = np.divmod(labels.places, labels.shape[1])
    pooled, sampled = np.full((2, *(-(-side // step) for side in labels.shape)), -1, values.dtype)
    cells, met = rows // step * pooled.shape[1] + cols // step, (rows % step == 0) & (cols % step == 0)
    np.maximum.at(pooled.reshape(-1), cells, values)
    sampled.put(cells[met], values[met])
    covered = np.mean(pooled >= 0)
    if covered >= _SPARSE:
        # Keeping every point would overstate a common thing, unless sampling all but loses it.
        return sampled if np.mean(sampled >= 0) >= _SPECKS else pooled
    if covered < _SPECKS and zoom < 3:
        return np.where(pooled >= 0, pooled, ndimage.maximum_filter(pooled, 3 if covered > 4e-4 else 7))
    return pooled


def thumbnail(picture: np.ndarray) -> str:
    """uint8 (rows, cols, 3) at a size that shows single pixels of a small patch."""
    image = Image.fromarray(np.ascontiguousarray(picture))
    image.thumbnail((2 * _THUMBNAIL, 2 * _THUMBNAIL))
    zoom = max(1, _THUMBNAIL // max(image.size))
    return _uri(np.asarray(image), zoom, "PNG" if zoom > 3 else "JPEG")


def heat_map(weights: np.ndarray) -> str:
    """(rows, cols) weights, from their least (dark) to their greatest (light)."""
    low, high = weights.min(), weights.max()
    scaled = (weights - low) / (high - low) if high > low else np.full(weights.shape, 0.5)
    stops = np.array([to_rgb(colour) for colour in HEAT])
    channels = [np.interp(scaled, np.linspace(0, 1, len(stops)), channel) for channel in stops.T]
    return thumbnail(np.stack(channels, -1).round().astype(np.uint8))


def map_picture(positions: np.ndarray, colours: Sequence[str]) -> str:
    return _uri(_paint(positions, colours), max(1, SIDE // max(positions.shape)), "PNG")


def _paint(index: np.ndarray, colours: Sequence[str]) -> np.ndarray:
    return np.array([to_rgb(colour) for colour in (*colours, BLANK)], np.uint8)[index]


def _overview(image: Raster, step: int) -> np.ndarray:
    bands = shown_bands(image.bands)
    values, valid = [], []
    for strip in image.grid.strips(image.bands):
        kept = slice(-strip.row % step, None, step), slice(None, None, step)
        strip_values, strip_valid = image.read(strip)
        values.append(strip_values[kept][..., bands])
        valid.append(strip_valid[kept].copy())
    shown = np.concatenate(values)
    # Three of many 8-bit bands are no photograph, and each needs a stretch of its own.
    return to_picture(shown if image.bands == 3 else shown.astype(np.float32), np.concatenate(valid))


def _uri(picture: np.ndarray, zoom: int, kind: str) -> str:
    encoded = io.BytesIO()
    options = {"quality": 85} if kind == "JPEG" else {}
    Image.fromarray(picture.repeat(zoom, 0).repeat(zoom, 1)).save(encoded, kind, **options)
    return f"data:image/{kind.lower()};base64,{base64.b64encode(encoded.getvalue()).decode()}"
