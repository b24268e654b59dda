"""A run on labelled chips, which come in class folders or from tensorflow-datasets."""

import hashlib
import logging
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from msrs_jax.config.msa_net import MsaNetOptions
from msrs_jax.config.own import ChipNetwork
from msrs_jax.config.schema import Config
from msrs_jax.datasets.chips import tables
from msrs_jax.datasets.chips.folders import LabelledChips, open_class_folders
from msrs_jax.datasets.chips.images import ChipFormat
from msrs_jax.datasets.chips.pictures import write_gradcam
from msrs_jax.datasets.chips.survey import ChipSurvey, survey
from msrs_jax.datasets.roles import TEST, TRAIN, VALIDATION
from msrs_jax.environment import offline
from msrs_jax.errors import UserError, some
from msrs_jax.evaluation.baselines import chip_checks
from msrs_jax.evaluation.interval import group_interval, group_tallies
from msrs_jax.evaluation.metrics import score
from msrs_jax.evaluation.predictions import Recorder, chip_part
from msrs_jax.fast.rngs import NumpyRngs
from msrs_jax.inference.chips import classify, unlabelled
from msrs_jax.io.downloads import hub
from msrs_jax.io.labels.class_csv import read_classes
from msrs_jax.io.scene import fingerprint
from msrs_jax.models import pretrained
from msrs_jax.models.resnet import ResNet
from msrs_jax.parallel.mesh import Devices
from msrs_jax.reporting.gradcam import gradcam
from msrs_jax.reporting.illustrations import AttentionExample, ChipExample, ChipIllustrations, to_picture
from msrs_jax.run.problem import OWN_SPLIT, Problem, Tested, Tester, digest
from msrs_jax.run.warm_start import WarmStart
from msrs_jax.sampling import stored_split
from msrs_jax.sampling.chip_split import class_table, split_chips
from msrs_jax.sampling.chips import CACHE_BYTES, ChipSamples, fit_normaliser
from msrs_jax.sampling.quotas import announce, role_counts
from msrs_jax.sampling.samples import TrainingSet
from msrs_jax.sharing import Kept
from msrs_jax.tasks.base import ModelSpec, precision_fields
from msrs_jax.tasks.chips import EIGHT_BIT, WIDE, ChipTask
from msrs_jax.training.forward import inspect

log = logging.getLogger(__name__)

_EXAMPLES = 12  # of right and of wrong answers
_GRADCAM_CLASSES = 64
_ATTENTION_EXAMPLES = 4


@dataclass
class _Tester(Tester):
    task: ChipTask
    survey: ChipSurvey
    labels: np.ndarray  # (n,)
    roles: np.ndarray  # (n,)
    duplicates: list[tuple[str, str]]
    seed: int

    def test(self, spec: ModelSpec, network: Any, devices: Devices, workdir: Path) -> Tested | None:
        return _test(self.task, self, network, devices, workdir)


def load_chips(config: Config, pooled: bool = False, kept: Kept | None = None) -> Problem:
    options = config.model
    assert isinstance(options, MsaNetOptions | ChipNetwork)
    _refuse_scene_keys(config)
    listed = read_classes(Path(config.data.classes).expanduser()) if config.data.classes else None
    warm = WarmStart(config) if config.train.init else None
    pretrained_one = options if isinstance(options, MsaNetOptions) and options.weights and not warm else None
    kept = kept or Kept()
    weights, chips = _open_inputs(config, pretrained_one, pooled, kept)
    classes, labels = class_table(chips.class_names, listed)
    found = kept.get("chip survey", (config.data, pooled), lambda: survey(chips.source))
    if warm:
        task = warm.task_for(classes)
    chip_format = task.chip_format if warm else _chip_format(found, options)
    found.require(chip_format, "chips for train.init must" if warm else "the other chips")

    usable = np.isin(np.arange(len(labels)), found.readable)
    if reused := config.split.reuse:
        roles = stored_split.reused_items(reused, chips.source.names, usable)
        if np.isin(roles[chips.fixed_test], (TRAIN, VALIDATION)).any():
            raise UserError(f"split.reuse: {reused} learns from the data's own test chips. Drop the key.")
        announce(role_counts(labels, roles, len(classes)), classes, [0] * len(classes), "images")
    else:
        known, seed = np.where(usable, labels, -1), config.split_seed
        roles = split_chips(known, chips.fixed_test, classes, config.split, seed, chips.fixed_validation)
    duplicates = found.duplicates(
        np.flatnonzero(np.isin(roles, (TRAIN, VALIDATION))), np.flatnonzero(roles == TEST)
    )
    if duplicates:
        pairs = some([f"{tested} = {seen}" for tested, seen in duplicates])
        log.warning("Test chips that are identical to training chips flatter the accuracy: %s.", pairs)

    def samples(chosen: np.ndarray, cropped: bool, cache_bytes: int) -> ChipSamples:
        at = np.flatnonzero(chosen)
        return ChipSamples(
            chips.source,
            at,
            labels[at],
            chip_format,
            options,
            cropped=cropped,
            cache_bytes=cache_bytes,
            largest=found.largest,
            fingerprint=found.fingerprint(at, labels),
        )

    train = samples(roles == TRAIN, config.train.augment, CACHE_BYTES * 7 // 8)
    if not warm:
        normaliser = weights.normaliser if weights and chip_format == ChipFormat(3) else fit_normaliser(train)
        normalisers = {EIGHT_BIT if chip_format.eight_bit else WIDE: normaliser}
        task = ChipTask(
            ModelSpec(options, classes, chip_format.bands, 1, normalisers, **precision_fields(config.train))
        )

    main = "data.image" if config.data.image else "data.name"
    parts = {main: usable}
    if config.data.test_labels:
        parts = {main: usable & ~chips.fixed_test, "data.test_labels": usable & chips.fixed_test}
    fingerprints = {key: found.fingerprint(np.flatnonzero(part), labels) for key, part in parts.items()}
    for key, file in (("data.classes", config.data.classes), ("model.weights", weights and weights.path)):
        if file:
            fingerprints[key] = fingerprint([Path(file).expanduser()])
    if chips.own_split:
        held = np.stack([chips.fixed_test, chips.fixed_validation])[:, usable]
        fingerprints[OWN_SPLIT] = hashlib.sha256(held.tobytes()).hexdigest()
    return Problem(
        task,
        TrainingSet(train),
        samples(roles == VALIDATION, False, CACHE_BYTES // 8),
        fingerprints | stored_split.fingerprints(reused, roles) | (warm.fingerprints if warm else {}),
        _Tester(task, found, labels, roles, duplicates, config.seed),
        write_split=lambda workdir: tables.write_split(
            workdir / "split.csv", chips.source.names, labels, roles, classes
        ),
        all_labels=lambda: TrainingSet(samples(usable, config.train.augment, CACHE_BYTES * 7 // 8)),
        test=digest(roles == TEST),
        pooled=partial(load_chips, config, pooled=True) if chips.own_split else None,
    )


def _chip_format(found: ChipSurvey, options: MsaNetOptions | ChipNetwork) -> ChipFormat:
    """Pretrained weights get 8-bit RGB if the chips can be brought to that without losing a band."""
    usual, profiles = found.usual_format(), found.profiles.values()
    photographs = all(p.bands in (1, 3) and (p.dtype == np.uint8 or p.above_twelve_bits) for p in profiles)
    # Stored runs with a weights file took a fourth band that is tagged as alpha for transparency.
    all_kept = usual.bands in (1, 3) or not str(options.weights).startswith(hub.PREFIX)
    return ChipFormat(3) if options.weights and photographs and all_kept else usual


def _test(task: ChipTask, data: _Tester, network: Any, devices: Devices, workdir: Path) -> Tested | None:
    classes, tested = task.spec.classes, np.flatnonzero(data.roles == TEST)
    samples, truth = unlabelled(task, data.survey, tested), data.labels[tested]
    start = time.perf_counter()
    probabilities = classify(task, network, devices, samples)
    seconds = time.perf_counter() - start
    if not devices.is_leader:
        return None
    all_names, predicted = data.survey.source.names, probabilities.argmax(1)
    names = [all_names[i] for i in tested.tolist()]
    tables.write_predictions(workdir / "predictions.csv", names, probabilities, classes, truth)

    every = unlabelled(task, data.survey, np.arange(len(all_names)))
    metrics = score(truth, predicted, classes)
    metrics["oa_interval"] = group_interval(group_tallies(truth == predicted, tested))
    recorder = Recorder()
    recorder.add(chip_part(names, truth, predicted))
    metrics |= chip_checks(every.whole, data.labels, data.roles, classes, seed=data.seed, recorder=recorder)
    recorder.write(workdir)
    metrics["mapping"] = {"seconds": seconds}
    metrics["duplicates"] = [{"test": copy, "train": seen} for copy, seen in data.duplicates]
    metrics["unreadable"] = [{"file": all_names[i], "cause": why} for i, why in data.survey.failures.items()]

    def example(i: int) -> ChipExample:
        answer = int(predicted[i])
        return ChipExample(
            names[i], _picture(samples.whole(i)), int(truth[i]), answer, float(probabilities[i, answer])
        )

    order = np.random.default_rng(data.seed).permutation(len(tested))
    right = predicted[order] == truth[order]
    examples = [example(int(i)) for i in (*order[~right][:_EXAMPLES], *order[right][:_EXAMPLES])]
    one_a_class = order[np.sort(np.unique(truth[order], return_index=True)[1])][:_GRADCAM_CLASSES]
    images = samples.batch(one_a_class, None, False)
    attention = _explain(task, network, images, [example(i) for i in one_a_class], workdir / "gradcam")
    return Tested(metrics, ChipIllustrations(classes, examples, attention))


def _explain(
    task: ChipTask, network: Any, batch: Any, examples: list[ChipExample], folder: Path
) -> list[AttentionExample]:
    """Writes each example's Grad-CAM picture, and gives the first few with their attention maps."""
    if isinstance(task.options, ChipNetwork):  # Grad-CAM must know which layer to read
        attention = inspect(task, network, batch)[1]
        return [
            AttentionExample(example.name, example.picture, {name: x[i] for name, x in attention.items()})
            for i, example in enumerate(examples[: _ATTENTION_EXAMPLES if attention else 0])
        ]
    images = np.asarray(task.preprocess(batch)["image"])
    heat, attention = gradcam(network, images, np.array([example.predicted for example in examples]))
    names, shown = task.spec.classes.names, []
    for i, example in enumerate(examples):
        write_gradcam(folder, i, example.name, names[example.predicted], example.picture, heat[i])
        caption = f"{example.name}: {names[example.truth]}, classified as {names[example.predicted]}"
        maps = {"Grad-CAM": heat[i]} | {name: values[i] for name, values in attention.items()}
        shown.append(AttentionExample(caption, example.picture, maps))
    return shown[:_ATTENTION_EXAMPLES]


def _picture(chip: np.ndarray) -> np.ndarray:
    return chip if chip.dtype == np.uint8 and chip.shape[-1] == 3 else to_picture(chip)


def _refuse_scene_keys(config: Config) -> None:
    data, split = config.data, config.split
    keys = {f"data.{key}": getattr(data, key) for key in ("pan", "labels", "label_field", "ignore", "scenes")}
    keys |= {f"split.{key}": getattr(split, key) for key in ("block_size", "max_iou", "buffer", "iou_patch")}
    keys |= {
        "data.bands": ",".join(data.bands) or None,
        "data.nodata": data.nodata,
        "data.background": data.background or None,
        "features.transform": "mnf" if config.features.transform == "mnf" else None,
        "features.smoothing": config.features.smoothing or None,
        "train.swap_context": config.train.swap_context or None,
        "refine.head": config.refine.head or None,
        "refine.smoothing": config.refine.smoothing or None,
        "split.kind": None if split.kind in ("random", "auto") else split.kind,
    }
    if given := [f"{key}={value}" for key, value in keys.items() if value is not None]:
        raise UserError(
            f"msa_net takes chips in class folders, and has no use for {', '.join(given)}. "
            "Drop what is meant for scenes, or choose a network that maps them."
        )


def _open_inputs(
    config: Config, options: MsaNetOptions | None, pooled: bool, kept: Kept
) -> tuple[pretrained.Weights | None, LabelledChips]:
    """The checked weights file of any `options`, and the chips."""
    weights, missing = None, []
    try:
        weights = (
            pretrained.find_weights(options.weights, options.depth) if options and options.weights else None
        )
    except UserError as error:
        if not offline():
            raise
        missing.append(str(error))  # offline, one message lists all that must be brought
    if options and weights:
        pretrained.load_backbone(ResNet(options.depth, options.width, 3, rngs=NumpyRngs(0)), weights.path)
    try:
        chips = kept.get("chips", (config.data, pooled), lambda: _open_chips(config, pooled))
    except UserError as error:
        missing.append(str(error))
    if missing:
        raise UserError("\n".join(missing))
    return weights, chips


def _open_chips(config: Config, pooled: bool) -> LabelledChips:
    data = config.data
    if data.image is not None:
        return open_class_folders(data.image, data.test_labels, pooled=pooled)
    if not str(data.name).startswith("tfds:"):
        raise UserError(
            f"data.name is {data.name!r}, but msa_net takes tfds:NAME, or class folders in data.image."
        )
    if data.test_labels is not None:
        raise UserError(
            "data.test_labels goes with class folders in data.image, not with data.name. Drop one."
        )
    from msrs_jax.datasets.chips.tfds_source import open_tfds

    return open_tfds(str(data.name).removeprefix("tfds:"), pooled=pooled)
