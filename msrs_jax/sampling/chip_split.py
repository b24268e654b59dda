"""The class table and the split of a set of chips."""

import dataclasses
import logging
import re
from collections.abc import Sequence

import numpy as np

from msrs_jax.config.schema import SplitConfig
from msrs_jax.errors import UserError, some
from msrs_jax.io.classes import ClassTable
from msrs_jax.io.labels.class_csv import ClassInfo
from msrs_jax.io.limits import MAX_CLASSES
from msrs_jax.sampling import splits

log = logging.getLogger(__name__)


def class_table(
    class_names: Sequence[str], listed: Sequence[ClassInfo] | None
) -> tuple[ClassTable, np.ndarray]:
    """The table for each chip's class name, and each chip's position in it, (n,).

    Names that are all numbers are the ids, and other names count from 1 in alphabetical order. With `listed`,
    from data.classes, a name takes the row of that name or else of that id.
    """
    names = sorted(set(class_names), key=lambda name: (name.casefold(), name))
    numbers = {name: int(name) for name in names if re.fullmatch(r"[0-9]{1,9}", name)}
    if listed is not None:
        by_name = {_plain(info.name): info for info in listed if info.name}
        by_id = {info.id: info for info in listed}
        found = {name: by_name.get(_plain(name)) or by_id.get(numbers.get(name)) for name in names}
        if unknown := [name for name, info in found.items() if info is None]:
            raise UserError(
                f"data.classes has no name or id for the class folders {some(unknown)}. Add their rows."
            )
        infos = {name: info for name, info in found.items() if info is not None}
    elif len(set(numbers.values())) == len(names):
        infos = {name: ClassInfo(number) for name, number in numbers.items()}
    else:
        infos = {name: ClassInfo(number, name) for number, name in enumerate(names, 1)}

    ids, labels = np.unique(np.array([infos[name].id for name in class_names]), return_inverse=True)
    if not 2 <= len(ids) <= MAX_CLASSES:
        raise UserError(
            f"data.image must have from 2 to {MAX_CLASSES:,} classes, but has {len(ids):,}: {some(names)}. "
            "Give a folder that holds one folder for each class."
        )
    rows, given = ClassTable.of(ids).to_json(), {info.id: info for info in infos.values()}
    for row in rows:
        info = given[row["id"]]
        row.update(name=info.name or row["name"], colour=info.colour or row["colour"])
    return ClassTable.from_json(rows), labels


def _plain(name: str) -> str:
    """A name without case, spaces, hyphens and underscores, so that "Golf course" is golfcourse."""
    return re.sub(r"[\s_-]", "", name).casefold()


def split_chips(
    labels: np.ndarray,
    fixed_test: np.ndarray,
    classes: ClassTable,
    split: SplitConfig,
    seed: int,
    fixed_validation: np.ndarray | None = None,
) -> np.ndarray:
    """The role of each chip, uint8 (n,). Those labelled -1 are unused."""
    if fixed_validation is not None and (held := fixed_validation & (labels >= 0)).any():
        log.info("The data's own %d validation chips are used, and split.val is not.", held.sum())
        rest = np.where(fixed_validation, -1, labels)
        roles = split_chips(
            rest, fixed_test, classes, dataclasses.replace(split, val=0, reserve_val=None), seed
        )
        roles[held] = splits.VALIDATION
        return roles
    if not fixed_test.any():
        return splits.split_items(labels, classes, split, seed=seed, val_from_train=True)
    # No share need be kept for testing, so only a count holds chips back.
    most = int(split.train) if split.train >= 1 else len(labels)
    rng, roles = np.random.default_rng(seed), np.zeros(len(labels), np.uint8)
    roles[fixed_test & (labels >= 0)] = splits.TEST
    for position in range(len(classes)):
        chosen = rng.permutation(np.flatnonzero((labels == position) & ~fixed_test))[:most]
        val = int(split.val) if split.val % 1 == 0 else max(1, int(split.val * len(chosen) + 0.5))
        roles[chosen] = splits.TRAIN
        roles[chosen[: val if val < len(chosen) else len(chosen) // 2]] = splits.VALIDATION

    counts = splits.role_counts(labels, roles, len(classes))
    totals = counts.sum(0)
    log.info("The test set is fixed: %d chips train and %d test.", *totals[[splits.TRAIN, splits.TEST]])
    tested = "data.test_labels, or the test folder of data.image,"
    for role, key, verb in ((splits.TRAIN, "data.image", "train"), (splits.TEST, tested, "test")):
        if not totals[role]:
            raise UserError(f"{key} holds no readable chip to {verb} on. Check the folder.")
        if lacking := [classes.names[k] for k in np.flatnonzero(counts[:, role] == 0)]:
            log.warning("Classes with no chips to %s on: %s.", verb, some(lacking))
    return roles
