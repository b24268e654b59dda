"""A scene: an image and, for the fusion networks, its PAN band. Commands open their inputs here."""

import hashlib
import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from msrs_jax.errors import UserError
from msrs_jax.io.downloads.datasets import resolve
from msrs_jax.io.grid import Grid, Window
from msrs_jax.io.imagery import Expected, ImageOptions, to_map, to_train_on
from msrs_jax.io.labels import vectors
from msrs_jax.io.labels.class_csv import read_classes
from msrs_jax.io.labels.layer import BLANK, IGNORED, Layer, recode
from msrs_jax.io.labels.reading import (
    LabelOptions,
    Labels,
    add_background,
    class_table,
    merge_classes,
    read_layer,
    shared_key,
)
from msrs_jax.io.labels.shape_files import find_labels
from msrs_jax.io.matching import checked
from msrs_jax.io.profile import Profile, Reading
from msrs_jax.io.rasters.align import Shape, align_pan
from msrs_jax.io.rasters.exif import as_shown
from msrs_jax.io.rasters.raster import Pixels, Raster
from msrs_jax.io.rasters.reader import open_plane, plane_shapes
from msrs_jax.io.rasters.several import with_product_scale
from msrs_jax.io.rasters.views import View
from msrs_jax.io.source import find_source
from msrs_jax.io.spread import Spread

if TYPE_CHECKING:
    from msrs_jax.config.schema import DataConfig

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Scene:
    image: Raster
    pan: Raster | None = None  # one band, on exactly `ratio` times the image's grid
    ratio: int = 1
    dropped_bands: tuple[int, ...] = ()  # of the image's files, counted from 1, for holding only nodata
    largest: Grid | None = None  # among scenes that are mapped together, and so in tiles of one shape
    reading: Reading | None = field(default_factory=Reading)  # None under data.as_stored

    @property
    def grid(self) -> Grid:
        return self.image.grid

    def profile(self) -> Profile | None:
        """What a model remembers of it. A model without one reads files as they are stored."""
        return Profile.of(self.image, self.reading, self.pan) if self.reading else None


class _UnderPan(View):
    """An image whose pixels are valid only where all the PAN pixels on them are too."""

    def __init__(self, image: Raster, pan: Raster, ratio: int) -> None:
        super().__init__(image)
        self._pan, self._ratio, self.all_valid = pan, ratio, False

    def read_inside(self, window: Window) -> Pixels:
        values, valid = self._source.read_inside(window)
        fine = self._pan.read_inside(window.scaled(self._ratio))[1]
        if not fine.all():
            valid &= (
                fine.reshape(window.rows, self._ratio, -1).all(axis=1).reshape(*valid.shape, -1).all(axis=2)
            )
        return values, valid


def open_scene(
    image: str,
    pan: str | None = None,
    *,
    bands: int | None = None,
    ratio: int | None = None,
    dropped_bands: Sequence[int] = (),
    profile: Profile | None = None,
    spread: Spread | None = None,
    options: ImageOptions | None = None,
) -> Scene:
    """A scene to map, checked against a model's training scene, which all but `options` describe.

    `spread` stands in for the `profile` of a model that has none.
    """
    expected = Expected(bands, dropped_bands, profile, spread)
    return _open(image, pan, options or ImageOptions(), expected=expected, ratio=ratio)[0]


def open_to_train(image: str, pan: str | None, options: ImageOptions) -> Scene:
    """A scene that sets the bands and units of a new model."""
    return _open(image, pan, options)[0]


def open_labelled(data: "DataConfig") -> tuple[Scene, Labels]:
    """A scene to train on, with its labels on the image's grid."""
    image, labels, listed = resolve(data.name, data.image, data.labels)
    sources = {"labels": find_labels(labels)}
    if data.test_labels:
        sources["test_labels"] = find_labels(data.test_labels)
    paths = {"classes": [find_source(data.classes).path]} if data.classes else {}
    listed = read_classes(paths["classes"][0]) if paths else listed
    beside = [] if vectors.holds_shapes(sources["labels"]) else plane_shapes(sources["labels"])
    scene, pan_grid = _open(image, data.pan, ImageOptions(data.bands, data.nodata, data.as_stored), beside)

    options = LabelOptions(data.label_field, data.ignore, listed, data.background, data.as_stored)
    layers = [read_layer(source, scene.image, options, pan_grid) for source in sources.values()]
    layer, *test = layers
    merge_classes(layers, shared_key(layer, test[0]) if test else layer.by)
    fixed_test = _overlay(layer, test[0]) if test else None
    if not layer.counts().any():
        raise UserError(
            f"{layer.name} labels no pixel of {scene.image.name}. Check data.ignore (by default 0 means no "
            "label), and that shapes cover the centre of at least one pixel."
        )
    if data.background:
        add_background(layer, listed)
    _drop_nodata(layer, scene)
    _keep_present(layer)
    if fixed_test is not None:
        fixed_test &= layer.codes >= 0
        if not fixed_test.any():
            raise UserError(f"{test[0].name} labels no valid pixel of the image. Check data.test_labels.")

    paths |= {key: list(read.paths) for key, read in zip(sources, layers, strict=True)}
    paths |= {key: list(r.paths) for key, r in (("image", scene.image), ("pan", scene.pan)) if r is not None}
    shapes = {key: read.shapes for key, read in zip(sources, layers, strict=True) if read.shapes}
    return scene, Labels(layer.codes, class_table(layer.classes), fixed_test, paths, shapes, data.background)


def fingerprint(paths: Iterable[str | Path]) -> str:
    """A SHA-256 of the files' contents, in order. Their names and places do not count."""
    total = hashlib.sha256()
    for path in paths:
        with Path(path).open("rb") as file:
            total.update(hashlib.file_digest(file, "sha256").digest())
    return total.hexdigest()


def _open(
    image: str,
    pan: str | None,
    options: ImageOptions,
    beside: Sequence[Shape] = (),
    expected: Expected | None = None,
    ratio: int | None = None,
) -> tuple[Scene, Grid | None]:
    """The scene, and the grid that the PAN file had before it was aligned.

    Without `expected`, the scene is one to train on, and loses its own empty bands.
    """
    source = find_source(pan) if pan else None
    if source and not beside and not (expected and expected.bands):
        beside = plane_shapes(source)
    if expected is None:
        raster, reading, dropped = to_train_on(image, options, beside)
    else:
        raster, reading, dropped = (
            to_map(image, options, expected, beside),
            Reading(),
            tuple(expected.dropped),
        )
    kept = None if options.as_stored else reading
    if source is None:
        return Scene(raster, dropped_bands=dropped, reading=kept), None
    plane = open_plane(source, raster.grid.shape, finer=True)
    if not options.as_stored:
        plane = with_product_scale(as_shown(plane))
    aligned, ratio = align_pan(plane, raster, ratio)
    aligned.described = plane.described
    if expected and expected.profile and expected.profile.pan:
        aligned = checked(aligned, replace(expected.profile.pan, pixel_metres=None))
    under = raster if aligned.all_valid else _UnderPan(raster, aligned, ratio)
    return Scene(under, aligned, ratio, dropped, reading=kept), plane.grid


def _overlay(layer: Layer, test: Layer) -> np.ndarray:
    """Lays the test labels over the others, and returns where they are."""
    fixed = test.codes >= 0
    both = fixed & (layer.codes >= 0)
    shared, differing = int(both.sum()), int((both & (layer.codes != test.codes)).sum())
    if 2 * differing > shared > 20:
        raise UserError(
            f"{layer.name} and {test.name} disagree on {differing:,} of the {shared:,} pixels that both "
            "label, so they seem to number their classes differently. Give data.labels that belong with "
            "data.test_labels."
        )
    if shared:
        log.warning(
            "%d pixels (%d with another class) are in both label files: used for testing only.",
            shared,
            differing,
        )
    np.copyto(layer.codes, test.codes, where=fixed)
    return fixed


def _drop_nodata(layer: Layer, scene: Scene) -> None:
    if scene.image.all_valid:
        return
    dropped = kept = 0
    for strip in scene.grid.strips(max(scene.image.bands, scene.ratio**2)):
        codes = layer.codes[strip.slices]
        labelled = codes >= 0
        if labelled.any():
            lost = labelled & ~scene.image.read(strip)[1]
            codes[lost] = BLANK
            dropped, kept = dropped + int(lost.sum()), kept + int((labelled & ~lost).sum())
    if not kept:
        raise UserError(
            f"All {dropped:,} labelled pixels lie on nodata in {scene.image.name}. One band of NaN or nodata "
            "makes a pixel invalid: remove any band that is empty there, and check the file's nodata value."
        )
    if dropped:
        log.info("Left out %d labelled pixels that lie on nodata.", dropped)


def _keep_present(layer: Layer) -> None:
    """Leaves the classes that have pixels, in order of id, and -1 everywhere else."""
    counts, table = layer.counts(), class_table(layer.classes)
    if absent := [name for name, count in zip(table.names, counts, strict=True) if not count]:
        log.warning("Left out classes with no valid pixel in the scene: %s.", ", ".join(absent))
    kept = sorted(np.flatnonzero(counts).tolist(), key=table.ids.__getitem__)
    if len(kept) < 2:
        raise UserError(
            f"{layer.name} has one class in the scene ({table.names[kept[0]]}), and training needs two. Set "
            "data.background=true to make all unlabelled pixels a second class."
        )
    recode(layer.codes, [kept.index(c) if c in kept else IGNORED for c in range(len(counts))], ignored=BLANK)
    layer.classes = [layer.classes[code] for code in kept]
