"""One pass over a run's labelled scenes before any work starts: their bands, classes and sizes."""

import copy
import hashlib
import math
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from msrs_jax.config.schema import DataConfig
from msrs_jax.datasets.reference import reference_scene
from msrs_jax.datasets.remarks import Passes
from msrs_jax.datasets.scene_lists import Entry, training_list
from msrs_jax.datasets.set_labels import SetLabels
from msrs_jax.errors import UserError, some
from msrs_jax.io.downloads.datasets import resolve
from msrs_jax.io.grid import Grid
from msrs_jax.io.imagery import ImageOptions
from msrs_jax.io.labels.class_csv import read_classes
from msrs_jax.io.labels.layer import LabelOptions
from msrs_jax.io.labels.pixels import Labels
from msrs_jax.io.packed import member_of
from msrs_jax.io.profile import Profile
from msrs_jax.io.rasters.fill import shared_fill, with_fill
from msrs_jax.io.rasters.raster import ArrayRaster, Raster
from msrs_jax.io.rasters.views import Rescaled
from msrs_jax.io.scene import Scene, fingerprint, open_scene, read_labelled
from msrs_jax.io.source import find_source
from msrs_jax.progress import Progress

Opener = Callable[[Entry], Scene]
KEPT_BYTES, _SMALL_BYTES = 64 << 20, 4 << 20  # of all the scenes that are kept in memory, and of each


class Survey:
    """The scenes that a config names. One scene is a list of one, though not `listed`.

    `counts` (scenes, classes) holds each scene's labelled pixels, in the order of `classes`. `opener` opens
    an entry as an earlier model would. Without it, all are brought to the bands and units of `reference`.
    """

    def __init__(self, data: DataConfig, opener: Opener | None = None) -> None:
        entries = training_list(data)
        self.listed = entries is not None
        self.reference: Scene | None = None
        if entries is None:
            self._survey_one(data, opener)
        else:
            self.entries, self.origin = entries, str(data.scenes or data.image)
            self._survey_list(data, opener)
        self.shapes = [grid.shape for grid in self.grids]
        self.largest = Grid.largest(self.shapes)

    def _survey_one(self, data: DataConfig, opener: Opener | None) -> None:
        self.origin, source, _ = resolve(data.name, data.image, data.labels)
        self.entries = [Entry(self.origin, source, data.pan)]
        scene, labels, paths = read_labelled(data)
        self.reference = None if opener else scene
        self._only = opener(self.entries[0]) if opener else scene, labels
        self.classes, self.grids = labels.classes, [scene.grid]
        self.counts = np.zeros((1, len(labels.classes)), np.int64)
        np.add.at(self.counts[0], labels.codes, 1)  # bincount would widen them all to 64 bits
        self.fingerprints = {f"data.{key}": fingerprint(files) for key, files in paths.items()}
        self.fingerprints["data.image"] += member_of(self.origin)
        self.image_digests = [self.fingerprints["data.image"]]

    def _survey_list(self, data: DataConfig, opener: Opener | None) -> None:
        listed = read_classes(find_source(data.classes).path) if data.classes else []
        options = ImageOptions.of(data)
        if opener is None:
            self.reference = reference_scene(self.entries, options)
            opener = _like(self.reference, options)
        self._scenes, passes = _Scenes(), Passes([entry.name for entry in self.entries])
        passes.run("opening", lambda number: self._scenes.keep(number, opener(self.entries[number])))
        reading = self.reference and self.reference.reading
        if self.reference and reading and data.nodata is None and not options.first_reader:
            self.reference = replace(self.reference, reading=replace(reading, fill=self._scenes.share_fill()))

        self._labels = SetLabels(self.entries, LabelOptions.of(data, listed), self.origin)
        self.grids, self.image_digests = [], []
        digest = cache(fingerprint)  # once, since all scenes may share one vector file
        types, everything = [], []

        def look(number: int) -> None:
            entry, scene = self.entries[number], self._scenes[number]
            label_digest = digest(tuple(self._labels.add(entry, scene)))
            image_digest = digest(tuple(path for own in scene.rasters for path in own.paths))
            self.grids.append(scene.grid)
            self.image_digests.append(image_digest + member_of(entry.image))
            types.append(tuple(raster.dtype.name for raster in scene.rasters))
            everything.append((self.image_digests[-1], label_digest, entry.split, entry.name))

        passes.run("reading the labels", look)
        passes.refuse_faults(f"in {self.origin} cannot be used")
        self._check_types(types)
        whole = hashlib.sha256(repr((everything, listed)).encode()).hexdigest()
        self.fingerprints = {"data.scenes" if data.scenes else "data.image": whole}
        self._labels.finish(data.labels or f"The set in {self.origin}")
        self.classes, self.counts = self._labels.classes, self._labels.counts

    def _check_types(self, types: list[tuple[str, ...]]) -> None:
        usual = Counter(types).most_common(1)[0][0]
        self._mixed = any(own != usual for own in types)  # then all are read as float32
        narrow = [[name == "uint8" for name in own] for own in (usual, *types)]
        if odd := [e.name for e, own in zip(self.entries, narrow[1:], strict=True) if own != narrow[0]]:
            raise UserError(
                f"Most scenes in {self.origin} hold {' and '.join(usual)}, unlike {some(odd)}. 8-bit values"
                " cannot be mixed with others: convert or remove them."
            )

    def copy(self) -> "Survey":
        """One that `read_as` changes without changing this."""
        other = copy.copy(self)
        if self.listed:
            other._scenes = self._scenes.copy()
        return other

    def read_as(self, opener: Opener, profile: Profile | None = None) -> None:
        """Reads a list's scenes as the fitted model will from now on, and logs how they differ from the rest.

        Those whose bands and units are already those of its `profile` need not be opened again.
        """
        wanted = profile and [own.bands for own in (profile, profile.pan) if own]

        def compare(number: int) -> None:
            scene = self._scenes[number]
            if profile and wanted == [raster.band_info for raster in scene.rasters]:
                scene.judge(profile)
            else:
                self._scenes.keep(number, opener(self.entries[number]))

        if self.reference:  # else they were opened for this model's preprocessing in the first place
            passes = Passes([entry.name for entry in self.entries])
            passes.run("comparing", compare)
            passes.refuse_faults(f"in {self.origin} cannot be used")

    def scene(self, number: int) -> Scene:
        if not self.listed:
            return self._only[0]
        scene = replace(self._scenes[number], largest=self.largest)
        return _with_each(scene, _as_floats) if self._mixed else scene

    def labelled(self, number: int) -> tuple[Scene, Labels]:
        if not self.listed:
            return self._only
        scene = self.scene(number)
        return scene, self._labels.labels(number, scene)


class _Scenes:
    """Opened scenes, whose files are closed. The pixels of small ones are kept while there is room."""

    def __init__(self) -> None:
        self._closed: dict[int, Scene] = {}
        self._held: dict[int, Scene] = {}
        self._room = KEPT_BYTES

    def copy(self) -> "_Scenes":
        other = copy.copy(self)
        other._closed, other._held = dict(self._closed), dict(self._held)
        return other

    def keep(self, number: int, scene: Scene) -> None:
        if before := self._held.pop(number, None):
            self._room += _size(before)
        if (size := _size(scene)) <= min(self._room, _SMALL_BYTES):
            self._room -= size
            self._held[number] = _with_each(scene, _in_memory)
        for raster in scene.rasters:
            raster.close()
        self._closed[number] = scene

    def share_fill(self) -> float | None:
        """Gives every scene the fill that most show, of which a tile may have too little to tell."""
        fill = shared_fill(scene.image for scene in self._closed.values())
        with Progress("masking the fill", len(self._closed), "scenes") as progress:
            for number, scene in self._closed.items():
                if (image := with_fill(scene.image, fill)) is not scene.image:
                    self.keep(number, replace(scene, image=image))
                progress.advance(1)
        return fill

    def __getitem__(self, number: int) -> Scene:
        # A copy opens files of its own, which are closed when its user lets it go.
        return self._held.get(number) or copy.deepcopy(self._closed[number])


def _like(reference: Scene, options: ImageOptions) -> Opener:
    profile, bands = reference.profile(), reference.image.bands
    if profile and not options.first_reader:  # the fill is the set's to decide
        profile = replace(profile, reading=replace(profile.reading, fill=None))
    return lambda entry: open_scene(
        entry.image,
        entry.pan,
        bands=bands,
        ratio=reference.ratio,
        dropped_bands=reference.dropped_bands,
        profile=profile,
        options=options,
        judge=False,
    )


def _with_each(scene: Scene, change: Callable[[Raster], Raster]) -> Scene:
    return replace(scene, image=change(scene.image), pan=scene.pan and change(scene.pan))


def _size(scene: Scene) -> int:
    return sum(math.prod(own.grid.shape) * (own.bands * own.dtype.itemsize + 1) for own in scene.rasters)


def _in_memory(raster: Raster) -> Raster:
    values, valid = raster.read()
    kept = ArrayRaster(values, None if raster.all_valid else valid, raster.grid, raster.name, raster.paths)
    for fact in ("nodata", "fill", "all_valid", "format", "described", "orientation"):
        setattr(kept, fact, getattr(raster, fact))
    return kept


def _as_floats(raster: Raster) -> Raster:
    return Rescaled(raster, np.ones(raster.bands), np.zeros(raster.bands))
