"""Which labelled pixels or chips train, validate and test. docs/splits.md gives the rules."""

import logging
import math
from dataclasses import dataclass, replace

import numpy as np

from msrs_jax.config.schema import SplitConfig
from msrs_jax.datasets.roles import TEST, TRAIN, UNUSED, VALIDATION
from msrs_jax.errors import UserError
from msrs_jax.io.classes import ClassTable
from msrs_jax.io.labels.pixels import Labels
from msrs_jax.sampling import groups
from msrs_jax.sampling.block_search import VALIDATION_WEIGHT, training_area
from msrs_jax.sampling.pixels import near
from msrs_jax.sampling.quotas import (
    Quota,
    announce,
    class_sizes,
    draw,
    quota_of,
    quota_without_test,
    role_counts,
    share_of,
)
from msrs_jax.sampling.thinning import reserved, thin_groups, thin_to_quotas

log = logging.getLogger(__name__)

DENSE = 0.25  # labels are dense if they cover this share of the scene
_GROUP_SHARES = groups.Shares(validation=0.2, test=0.25)  # where split.train and split.val are counts
_WHY_UNTESTED = {
    "blocks": " (no blocks were found that put them on both sides of the buffer)",
    "groups": " (each has a single polygon or region, which trains)",
}


@dataclass(frozen=True, eq=False)
class PixelSplit:
    roles: np.ndarray  # uint8 (n,), for each label
    kind: str  # random, blocks or groups
    apart: bool = False  # validation has ground of its own


def split_scene(labels: Labels, config: SplitConfig, *, patch: int, radius: int, seed: int) -> PixelSplit:
    """Divides a scene's labels, and logs the result.

    `patch` is the side of a patch, for the IoU filter. `radius` is the furthest, in rows or columns,
    that a training patch can reach from its pixel.
    """
    fixed, count = labels.fixed, len(labels.classes)
    drawn = reserved(config) if fixed is None else config
    patch, buffer = config.iou_patch or patch, radius if config.buffer is None else config.buffer
    kinds, reason = _kinds_to_try(labels) if config.kind == "auto" else ([str(config.kind)], "")
    for kind in kinds:
        split = _divide(labels, drawn, kind, buffer, np.random.default_rng(seed))
        counts = role_counts(labels.codes, split.roles, count)
        if kind == kinds[-1] or _usable(counts, drawn, fixed is not None, kind == kinds[0] == "groups"):
            break
    if failed := kinds[: kinds.index(kind)]:
        reason += f", but {' and '.join(failed)} would leave too little to train, validate or test on"
    if reason:
        say = log.warning if failed else log.info
        say("Splitting by %s: %s.", "pixels at random" if split.kind == "random" else split.kind, reason)
    if kind == "blocks" and buffer < radius:
        log.warning(
            "split.buffer is %d, but patches reach %d pixels, so test pixels may lie in them.", buffer, radius
        )
    if config.max_iou is not None:
        overlapping = (split.roles == TEST) & _overlapping(
            labels, split.roles == TRAIN, patch, config.max_iou
        )
        log.info("split.max_iou=%g leaves out %s test pixels.", config.max_iou, f"{overlapping.sum():,}")
        split.roles[overlapping] = UNUSED

    sizes = class_sizes(labels.codes if fixed is None else labels.codes[~fixed], count)
    if drawn != config and kind == "groups":
        thin_groups(split.roles, labels.codes, labels.groups, config, seed)
    elif drawn != config:
        thin_to_quotas(split.roles, labels.codes, [quota_of(size, config) for size in sizes], seed)
    if drawn != config or config.max_iou is not None:
        counts = role_counts(labels.codes, split.roles, count)
    asked = [0 if split.apart or split.kind == "groups" else share_of(config.train, size) for size in sizes]
    announce(counts, labels.classes, asked, "pixels", _WHY_UNTESTED.get(split.kind, "") * (fixed is None))
    _require_both_sides(counts, config, split.kind, buffer, fixed is not None)
    if config.val and not counts[:, VALIDATION].any():
        log.warning(
            "No ground is left to validate on, so the run keeps its last weights and chooses nothing."
        )
    return split


def _kinds_to_try(labels: Labels) -> tuple[list[str], str]:
    """The kinds that split.kind=auto tries, in order, and the reason for the first."""
    if labels.fixed is not None:
        return ["groups", "blocks", "random"], "the test set is fixed, and all other labels train or validate"
    if labels.background or (is_dense(labels) and not labels.drawn):
        source = "the background class labels" if labels.background else "a raster labels much of"
        return ["blocks", "groups", "random"], f"{source} the scene"
    whole = "shapes, and each" if labels.drawn else "a sparse raster, and each region"
    return ["groups", "blocks", "random"], f"the labels are {whole} stays whole"


def is_dense(labels: Labels) -> bool:
    """Whether the labels show classes in their surroundings, and not as samples picked out of them."""
    return len(labels.places) >= DENSE * math.prod(labels.shape)


def _usable(counts: np.ndarray, config: SplitConfig, fixed: bool, as_drawn: bool) -> bool:
    """Whether a kind that split.kind=auto tried gives every side enough.

    Groups that the user drew are kept whole even where they are too few to validate.
    """
    train, validation, test = (counts[:, role] for role in (TRAIN, VALIDATION, TEST))
    if fixed:  # the classes that validate must hold most of the labels, or the choices would ignore them
        return not config.val or 2 * (train + validation)[validation > 0].sum() >= (train + validation).sum()
    validates = not config.val or 2 * np.count_nonzero(validation) >= len(validation)
    return bool(test.any() and (as_drawn or (train.all() and validates)))


def _divide(
    labels: Labels, config: SplitConfig, kind: str, radius: int, rng: np.random.Generator
) -> PixelSplit:
    if labels.fixed is not None:
        return _round_fixed_test(labels, labels.fixed, config, kind, radius, rng)
    index, count = labels.codes, len(labels.classes)
    if kind == "groups":
        return PixelSplit(groups.divide(index, labels.groups, _group_shares(config), rng), kind, True)
    quotas = [quota_of(size, config) for size in class_sizes(index, count)]
    if kind == "random":
        roles = draw(index, quotas, rng)
        roles[roles == UNUSED] = TEST
        return PixelSplit(roles, kind)
    needed = np.array([sum(quota) for quota in quotas])
    pool = training_area(labels, index >= 0, needed, radius=radius, block_size=config.block_size, rng=rng)
    inside = np.where(pool, index, -1)
    roles = (
        _blocks_apart(labels, inside, quotas, config, radius, rng)
        if config.val_apart
        else draw(inside, quotas, rng)
    )
    roles[~pool & ~near(labels, roles != UNUSED, radius)] = TEST
    return PixelSplit(roles, kind, config.val_apart)


def _round_fixed_test(
    labels: Labels, fixed: np.ndarray, config: SplitConfig, kind: str, radius: int, rng: np.random.Generator
) -> PixelSplit:
    """Divides the labels outside a fixed test set between training and validation."""
    sizes = class_sizes(labels.codes[~fixed], len(labels.classes))
    quotas = [quota_without_test(size, config) for size in sizes]
    index = np.where(near(labels, fixed, radius) if config.kind == "blocks" else fixed, -1, labels.codes)
    if config.kind == "auto":
        quotas = [(size, val) for size, (_, val) in zip(sizes, quotas, strict=True)]
    apart = kind == "groups" or config.val_apart
    if kind == "blocks" and apart:
        roles = _blocks_apart(labels, index, quotas, config, radius, rng)
    elif apart:
        shares = groups.Shares(_group_shares(config, fixed=True).validation, 0)
        roles = groups.divide(index, labels.groups, shares, rng)
        if kind == "random":
            roles = _draw_apart(index, roles == TRAIN, roles == VALIDATION, quotas, rng)
            if config.val and not (apart := bool((roles == VALIDATION).any())):
                log.warning("No class has three polygons or regions, so validation shares training's ground.")
    if not apart:
        roles = draw(index, quotas, rng)
    roles[fixed] = TEST
    return PixelSplit(roles, kind, apart)


def _group_shares(config: SplitConfig, fixed: bool = False) -> groups.Shares:
    validation = config.val if config.val < 1 else _GROUP_SHARES.validation
    if fixed or config.train >= 1:
        return groups.Shares(validation, min(_GROUP_SHARES.test, (1 - validation) / 2))
    quota_of(0, config)  # refuses fractions that leave nothing to test
    validation = validation if config.val < 1 else min(validation, (1 - config.train) / 2)
    return groups.Shares(validation, 1 - config.train - validation)


def _blocks_apart(
    labels: Labels,
    index: np.ndarray,
    quotas: list[Quota],
    config: SplitConfig,
    radius: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draws training from some blocks of `index`, and validation from ground beyond their patches."""
    if not config.val:
        return draw(index, quotas, rng)
    needed = np.array([train for train, _ in quotas])
    area = training_area(
        labels,
        index >= 0,
        needed,
        radius=radius,
        block_size=config.block_size,
        rng=rng,
        weight=VALIDATION_WEIGHT,
    )
    roles = draw(np.where(area, index, -1), [(train, 0) for train, _ in quotas], rng)
    beyond = ~area & ~near(labels, roles == TRAIN, radius)
    return roles + VALIDATION * draw(np.where(beyond, index, -1), [(val, 0) for _, val in quotas], rng)


def _draw_apart(
    index: np.ndarray,
    trains: np.ndarray,
    validates: np.ndarray,
    quotas: list[Quota],
    rng: np.random.Generator,
) -> np.ndarray:
    """Each class's quotas, drawn from two separate areas."""
    train, validation = (
        draw(np.where(area, index, -1), [(quota[side], 0) for quota in quotas], rng)
        for side, area in enumerate((trains, validates))
    )
    return train + VALIDATION * validation


def split_items(
    labels: np.ndarray, classes: ClassTable, split: SplitConfig, *, seed: int, val_from_train: bool = False
) -> np.ndarray:
    """The role of each of (n,) class positions, uint8 (n,).

    With `val_from_train`, split.val is a share or count taken out of each class's training share.
    """
    if split.kind not in ("random", "auto"):
        raise UserError(f"split.kind={split.kind} needs a scene, and chips have no place in one. Use random.")
    labels = np.asarray(labels)
    sizes = class_sizes(labels, len(classes))
    drawn = replace(reserved(split), val=split.val) if val_from_train else reserved(split)
    roles = draw(
        labels, [quota_of(size, drawn, val_from_train) for size in sizes], np.random.default_rng(seed)
    )
    roles[(roles == UNUSED) & (labels >= 0)] = TEST
    thin_to_quotas(roles, labels, [quota_of(size, split, val_from_train) for size in sizes], seed)

    counts = role_counts(labels, roles, len(classes))
    taken = counts[:, VALIDATION] * val_from_train
    asked = [share_of(split.train, size) - int(val) for size, val in zip(sizes, taken, strict=True)]
    announce(counts, classes, asked, "images")
    if not counts[:, TEST].any():
        raise UserError("data.image: no class has two images, so none is left to test. Add more images.")
    return roles


def _overlapping(labels: Labels, train: np.ndarray, patch: int, max_iou: float) -> np.ndarray:
    """Whether each label's square patch has IoU above `max_iou` with that of any in `train`."""
    sides = patch - np.arange(patch)
    shared = np.outer(sides, sides)
    widths = (shared / (2 * patch**2 - shared) > max_iou).sum(1)
    # The offsets that overlap too much form a staircase: a union of a few rectangles, each a fast filter.
    found = np.zeros(train.shape, bool)
    for rows in np.flatnonzero(widths > np.append(widths[1:], 0)):
        found |= near(labels, train, int(rows), int(widths[rows]) - 1)
    return found


def _require_both_sides(counts: np.ndarray, split: SplitConfig, kind: str, radius: int, fixed: bool) -> None:
    if counts[:, TRAIN].any() and counts[:, TEST].any():
        return
    side = "test" if counts[:, TRAIN].any() else "training"
    remedies = ["label more pixels"]
    if fixed:
        remedies.append("check that data.labels and data.test_labels mark different pixels")
    if kind == "blocks":
        remedies.append(f"use split.kind=random, as blocks keep the two sides over {radius} pixels apart")
    if kind == "groups":
        remedies.append("give a class a second polygon or region, or use split.kind=blocks")
    if split.block_size is not None:
        remedies.append("lower split.block_size")
    if split.max_iou is not None:
        remedies.append("raise split.max_iou")
    raise UserError(f"split: no {side} pixel is left. To mend it, {'; or '.join(remedies)}.")
