"""A run on labelled scenes, one or many: its split, its preprocessing and its samples."""

import copy
import math
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from msrs_jax.config.code import code_of
from msrs_jax.config.schema import Config, DataConfig
from msrs_jax.datasets.roles import ROLE_NAMES, TEST, TRAIN, UNUSED, VALIDATION
from msrs_jax.datasets.statistics import measure_sample
from msrs_jax.datasets.survey import Opener, Survey
from msrs_jax.inference.mapping import open_for
from msrs_jax.io.classes import ClassTable
from msrs_jax.io.maps import write_split
from msrs_jax.io.scene import Scene, fingerprint
from msrs_jax.io.tables import write_table
from msrs_jax.models.pretrained import find_weights
from msrs_jax.refining.views import Views
from msrs_jax.run.problem import Problem, digest
from msrs_jax.run.sampler import Sampler
from msrs_jax.run.scene_tester import SceneTester
from msrs_jax.run.warm_start import WarmStart
from msrs_jax.sampling.crops import SIDE, Crops
from msrs_jax.sampling.splits import DENSE
from msrs_jax.sampling.subsets import Split, anywhere_in
from msrs_jax.sharing import Kept
from msrs_jax.tasks.base import precision_fields, task_class
from msrs_jax.tasks.scene import SceneTask, fit_views

REFIT_PIXELS = 2000  # the most of a class that a refit draws, unless split.train counts more
# The most pixels of a class that are drawn from a list, where split.train and split.val are shares of it.
_LIST_PIXELS = (5000, 200)
_FITTED_CROPS, _FITTED_VALUES = 2048, 1 << 23  # the most of a list that the preprocessing is fitted on


class Fitted(NamedTuple):
    """A run's scenes and preprocessing, before the labels are divided."""

    split: Split
    like: Scene  # what the preprocessing was fitted on
    dense: bool
    task: SceneTask[Any]
    views: Views | None
    fingerprints: dict[str, str]


def fit_scenes(config: Config, kept: Kept) -> Fitted:
    data, kind = config.data, task_class(config.model)
    assert issubclass(kind, SceneTask)
    if not data.scenes:
        kind.check_pan(data.pan, "data.pan", config.model.network)
    warm = WarmStart(config) if config.train.init else None
    reading = data, config.train.init, config.features.sample
    survey = kept.get("survey", reading, lambda: Survey(data, _for_model(warm.task, data) if warm else None))
    survey = survey.copy()
    for entry in survey.entries if data.scenes else ():
        kind.check_pan(entry.pan, f"pan for {entry.name}", config.model.network)

    split = Split(survey, config.split, config.split_seed)
    training = np.flatnonzero(split.scene_roles == TRAIN).tolist()
    area = sum(math.prod(survey.shapes[number]) for number in training)
    dense = bool(survey.counts[training].sum() >= DENSE * area)
    like = _crops(survey, training, area, config.seed) if survey.listed else survey.scene(0)
    fit = partial(_fit_task, kind, config, like, survey.classes, dense, warm)
    network = config.model, code_of(getattr(config.model, "module", None))  # its name does not tell it apart
    settings = reading, network, config.features, config.refine, precision_fields(config.train)
    task, views, fingerprints = fit() if survey.listed else kept.get("preprocessing", settings, fit)
    if survey.listed:
        survey.read_as(_for_model(task, data), task.spec.profile)
    return Fitted(split, like, dense, copy.copy(task), views, fingerprints)


def load_scenes(config: Config, kept: Kept) -> Problem:
    split, like, dense, task, views, fingerprints = fit_scenes(config, kept)
    data, survey = config.data, split.survey
    area = sum(math.prod(survey.shapes[number]) for number in np.flatnonzero(split.scene_roles == TRAIN))
    split.divide(task.patch, task.radius)

    everywhere = split.kind == "random" and not data.test_labels  # every field has training pixels
    recipe = task.recipes["random" if everywhere else "dense" if dense else "sparse"]
    share = recipe.swapped_share if config.train.swap_context is None else config.train.swap_context
    # Whole groups or scenes may hold more pixels than a count asks for.
    counts = [int(count) if count >= 1 else 0 for count in (config.split.train, config.split.val)]
    counts = [count or most * survey.listed for count, most in zip(counts, _LIST_PIXELS, strict=True)]
    train, validation, refit = counts[0] or area, counts[1] or area, max(counts[0], REFIT_PIXELS)
    most = max(np.minimum(split.counts[..., TRAIN].sum(0), train).sum(), refit * len(survey.classes))
    sampler = Sampler(task, survey, config, like, int(most), kept)
    return Problem(
        task,
        sampler.training_set(split.subset(TRAIN), train, share),
        sampler.patches(sampler.draw(split.subset(VALIDATION), validation), centred=True),
        survey.fingerprints | fingerprints | split.fingerprints,
        SceneTester(task, config, split, views, recipe.default),
        write_split=partial(_write_split, split),
        all_labels=lambda: sampler.training_set(split.subset(UNUSED, TRAIN, VALIDATION, TEST), refit, share),
        test=digest(split.counts[..., TEST] if survey.listed else _tested_places(split)),
    )


def _tested_places(split: Split) -> np.ndarray:
    _, _, labels, roles = split.scene(0)
    return np.asarray(labels.places[roles == TEST])


def _for_model(task: SceneTask[Any], data: DataConfig) -> Opener:
    return lambda entry: open_for(task, entry.image, entry.pan, bands=data.bands, nodata=data.nodata)


def _crops(survey: Survey, numbers: list[int], area: int, seed: int) -> Scene:
    """Crops from all over some scenes, as one scene."""
    first, crops = survey.reference or survey.scene(numbers[0]), Crops()
    count = min(_FITTED_CROPS, _FITTED_VALUES // (SIDE**2 * max(first.image.bands, first.ratio**2)))
    for number, centres in anywhere_in(survey, numbers, max(min(count, 4 * area // SIDE**2), 64), seed):
        crops.add(survey.scene(number), centres)
    return crops.scene(f"the training scenes of {survey.origin}", first)


def _fit_task(
    kind: type[SceneTask[Any]],
    config: Config,
    scene: Scene,
    classes: ClassTable,
    dense: bool,
    warm: WarmStart | None,
) -> tuple[SceneTask[Any], Views | None, dict[str, str]]:
    """The task, the views of any refinement, and the fingerprints of the weights that it starts from."""
    for raster in filter(None, (scene.image, scene.pan)) if config.features.sample else ():
        measure_sample(raster)
    if warm:
        refined = config.refine.head or config.refine.smoothing
        return warm.task_for(classes), fit_views(scene) if refined else None, warm.fingerprints
    task, views = kind.fitted(config, scene, classes, dense)
    if not (name := getattr(config.model, "weights", None)):
        return task, views, {}
    task.initial_network(0)  # so that a file that does not fit is refused before any work
    return task, views, {"model.weights": fingerprint([find_weights(name, 18).path])}


def _write_split(split: Split, workdir: Path) -> None:
    if split.survey.listed:
        pairs = zip(split.survey.entries, split.scene_roles, strict=True)
        write_table(workdir / "split.csv", ["scene", "split"], ([e.name, ROLE_NAMES[r]] for e, r in pairs))
    else:
        _, scene, labels, roles = split.scene(0)
        write_split(workdir / "split.tif", scene.grid, labels.places, roles)
