"""The training and validation patches of a set of scenes: cut from one that is held, or read from records."""

import hashlib
import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import skimage

from msrs_jax.config.schema import Config, DataConfig
from msrs_jax.datasets.roles import UNUSED
from msrs_jax.datasets.survey import Survey
from msrs_jax.io.labels.pixels import Labels
from msrs_jax.io.own_source import source_digest
from msrs_jax.io.scene import Scene
from msrs_jax.sampling import records
from msrs_jax.sampling.context import SwappedContext
from msrs_jax.sampling.dense_patches import DenseSamples
from msrs_jax.sampling.pair_patches import PairSamples
from msrs_jax.sampling.patches import PatchCutter
from msrs_jax.sampling.pixels import Pixels
from msrs_jax.sampling.samples import Samples, TrainingSet
from msrs_jax.sampling.stored_windows import StoredCutter, StoredDenseSamples, WindowFormat, covering_windows
from msrs_jax.sampling.subsets import SplitScene, Subset, allocate, anywhere_in
from msrs_jax.sharing import Kept
from msrs_jax.tasks.base import describe_model
from msrs_jax.tasks.pair import PairTask
from msrs_jax.tasks.scene import SceneTask

DONORS = 512  # patches that swapped context is taken from
HELD_BYTES = 1 << 28  # of a normalised scene that is held even if records would be smaller

_CHECKED, _CHECKED_BYTES = 256, 1 << 24  # of stored records, against the code in hand

Pieces = Iterator[np.ndarray]
Chosen = dict[int, Pixels]  # by the scene's number


class Sampler:
    """`like` is a scene with the bands and value types of them all. `most` bounds the pixels ever drawn."""

    def __init__(
        self,
        task: SceneTask[Any],
        survey: Survey,
        config: Config,
        like: Scene,
        most: int,
        kept: Kept | None = None,
    ) -> None:
        self._task, self._survey, self._config, self._like = task, survey, config, like
        self._cutter = None
        if not survey.listed and not isinstance(task, PairTask):
            cutter = PatchCutter(*task.source(like), task.radius)
            if task.dense_loss or cutter.bytes <= max(HELD_BYTES, most * self._format().layout.itemsize):
                model = describe_model(task.spec)
                same = like.image, model["normalisers"], model.get("smoothing"), task.radius
                self._cutter = (kept or Kept()).get("normalised scene", same, lambda: cutter)

    def training_set(self, subset: Subset, limit: int, swapped_share: float) -> TrainingSet:
        """Up to `limit` pixels of each class, from all the scenes together."""
        task, sizes = self._task, subset.class_sizes(UNUSED)
        if task.dense_loss:
            return TrainingSet(self._dense(subset, limit), sizes, subset.class_sizes())
        chosen = self.draw(subset, limit)
        samples = self.patches(chosen)
        if not swapped_share:
            return TrainingSet(samples, sizes)
        elsewhere = dict(anywhere_in(self._survey, subset.numbers, DONORS, self._config.seed))
        slack = np.concatenate(
            [task.off_centre(self._survey.scene(n), pixels) for n, pixels in chosen.items()]
        )
        donors, keep = self.patches(elsewhere, centred=True), self._config.train.swap_keep
        slack = slack[self._orders(chosen)[0]]
        return TrainingSet(SwappedContext(samples, donors, task.patch, swapped_share, keep, slack), sizes)

    def draw(self, subset: Subset, limit: int) -> Chosen:
        rng = np.random.default_rng(self._config.seed)
        return {part.number: pixels for part, pixels in subset.draw(allocate(subset.counts, limit, rng), rng)}

    def patches(self, chosen: Chosen, *, centred: bool = False) -> Samples:
        """A patch for each pixel. `centred` ones, which are never moved, need smaller records."""
        task, survey = self._task, self._survey
        if not (chosen := {number: pixels for number, pixels in chosen.items() if len(pixels.rows)}):
            return task.samples(self._like, Pixels(*np.zeros((3, 0), np.int32)))
        if self._cutter:
            return task.patches(self._cutter, chosen[0])
        order, positions = self._orders(chosen)
        labels = np.concatenate([pixels.labels for pixels in chosen.values()])[order]
        if isinstance(task, PairTask):
            cutter = task.pair_cutter(self._like)
            stored = self._store(
                chosen,
                cutter.layout,
                lambda n: task.pair_cutter(survey.scene(n)).stream(chosen[n].rows, chosen[n].cols),
            )
            return PairSamples(cutter, labels, lambda at: stored.read(positions[at]))
        form = self._format(centred)
        stored = self._store(
            chosen, form.layout, lambda n: form.cut(task.source(survey.scene(n))[0], chosen[n])
        )
        windows = StoredCutter(stored, form)
        return task.patches(windows, windows.centres(positions, labels))

    def _dense(self, subset: Subset, limit: int) -> Samples:
        """Patches with all their labels: round drawn pixels of a scene alone, or on a grid over a list."""
        task = self._task
        if self._cutter:
            pixels, training = self.draw(subset, limit)[0], _only(*next(iter(subset)))
            return DenseSamples(self._cutter, task.patch, training, pixels.rows, pixels.cols, pixels.labels)
        chosen = {part.number: covering_windows(_only(part, own), task.patch) for part, own in subset}
        form = WindowFormat(*task.source(self._like), task.patch * 3 // 2, labelled=True)

        def cut(number: int) -> Pieces:
            part = subset.split.scene(number)
            return form.cut(
                task.source(part.scene)[0], chosen[number], _only(part, np.isin(part.roles, subset.roles))
            )

        labels = np.concatenate([pixels.labels for pixels in chosen.values()])[self._orders(chosen)[0]]
        return StoredDenseSamples(self._store(chosen, form.layout, cut), form, task.patch, labels)

    def _format(self, centred: bool = False) -> WindowFormat:
        task = self._task
        return WindowFormat(*task.source(self._like), 2 * (task.patch // 2 if centred else task.radius) + 1)

    def _orders(self, chosen: Chosen) -> tuple[np.ndarray, np.ndarray]:
        """Each sample's pixel, and each sample's record. Records are written a tile at a time.

        The samples of a list follow the records, and those of a scene alone follow the pixels, held or not.
        """
        task, parts, before = self._task, [], 0
        groups = task.pair_cutter(self._like).groups if isinstance(task, PairTask) else None
        for number, at in chosen.items():
            own = groups(at.rows, at.cols) if groups else WindowFormat.groups(self._survey.grids[number], at)
            parts.append(before + np.concatenate(own))
            before += len(at.rows)
        written, each = np.concatenate(parts), np.arange(before)
        return (written, each) if self._survey.listed else (each, np.argsort(written))

    def _store(self, chosen: Chosen, layout: np.dtype, cut: Callable[[int], Pieces]) -> records.Records:
        """`cut` gives a scene's records."""
        task, survey = self._task, self._survey
        if isinstance(task, PairTask) and not survey.listed:
            identity = task.records_identity(self._like, chosen[0], survey.fingerprints)
        else:
            identity = _identity(task, survey, self._config.data, chosen)

        def produce() -> Pieces:
            return itertools.chain.from_iterable(map(cut, chosen))

        count = sum(len(pixels.rows) for pixels in chosen.values())
        stored = records.prepared(identity, layout, count, produce, survey.origin)
        if not _begins_with(stored, produce()):  # the code that cuts them has been edited
            identity["code"] = source_digest("**/*.py")
            stored = records.prepared(identity, layout, count, produce, survey.origin)
        return stored


def _begins_with(stored: records.Records, pieces: Pieces) -> bool:
    """Whether the first few hundred records are as they would be cut now, to rounding."""
    start = 0
    for piece in pieces:
        found = stored.read(np.arange(start, start := start + len(piece)))
        if not all(np.allclose(found[name], piece[name], 0, 1e-3) for name in piece.dtype.names or ()):
            return False
        if start >= _CHECKED or start * piece.itemsize >= _CHECKED_BYTES:
            break
    return True


def _only(part: SplitScene, chosen: np.ndarray) -> Labels:
    return Labels(
        part.labels.shape, part.labels.places[chosen], part.labels.codes[chosen], part.labels.classes
    )


def _identity(task: SceneTask[Any], survey: Survey, data: DataConfig, chosen: Chosen) -> dict[str, Any]:
    """All that the records of some pixels depend on."""
    places = hashlib.sha256()
    for number, at in chosen.items():
        places.update(np.stack([np.full_like(at.rows, number), at.rows, at.cols]).astype("<i8").data)
    reading = replace(data, name=None, image=None, labels=None, pan=None, scenes=None, classes=None)
    options_text = repr(reading).replace(", reader=1", "")  # as it was before that key
    model = describe_model(task.spec)
    options = {
        key: model["options"].get(key) for key in ("sampling", "patch", "superpixel_area", "compactness")
    }
    unrelated = ("options", "precision", "full_precision", "cpu_bfloat16")
    return {
        "scenes": [*survey.fingerprints.values(), options_text],
        "pixels": places.hexdigest(),
        "model": {key: value for key, value in model.items() if key not in unrelated},
        "sampling": [options, skimage.__version__],
    }
