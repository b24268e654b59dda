"""`split.reuse`: the roles in an earlier run's split.tif or split.csv."""

import hashlib
import json
import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from msrs_jax.datasets.roles import ROLE_NAMES, TEST, TRAIN, UNUSED, VALIDATION
from msrs_jax.datasets.scene_folders import SPLITS
from msrs_jax.datasets.scene_lists import named_columns
from msrs_jax.datasets.split_raster import read_roles
from msrs_jax.errors import UserError, some
from msrs_jax.io.classes import csv_text
from msrs_jax.io.grid import Grid
from msrs_jax.io.labels.pixels import Labels
from msrs_jax.io.tables import tidy
from msrs_jax.sampling.pixels import near
from msrs_jax.sampling.quotas import announce, role_counts
from msrs_jax.sampling.splits import PixelSplit

log = logging.getLogger(__name__)

_COLUMNS = {"file": ("scene", "file", "filename", "image", "name", "path"), "split": ("split", "set", "role")}
_ROLES = {word: ROLE_NAMES.index(name) for word, name in (SPLITS | {"unused": "unused"}).items()}


def reused_pixels(source: str, labels: Labels, grid: Grid, scene: str, radius: int) -> PixelSplit:
    """As `split_scene`, from a run folder or a raster."""
    path = _file(source, "split.tif")
    stored = read_roles(path, grid, scene)
    roles = _checked(stored.at(labels.places).astype(np.uint8), path)
    if lost := int(stored.lengths[stored.codes != UNUSED].sum()) - np.count_nonzero(roles):
        log.warning("%s pixels of %s have no label or no data here, and go unused.", f"{lost:,}", path)
    if labels.fixed is not None and np.isin(roles[labels.fixed], (TRAIN, VALIDATION)).any():
        raise UserError(f"split.reuse: {path} learns from pixels of data.test_labels. Drop one of the keys.")
    count = len(labels.classes)
    announce(role_counts(labels.codes, roles, count), labels.classes, [0] * count, "pixels")
    reached = near(labels, roles == TRAIN, radius)
    try:
        facts = (
            json.loads(path.with_name("metrics.json").read_bytes())["split"] if path.stem == "split" else {}
        )
        kind, apart = facts["kind"], facts["validation_apart"]
    except (OSError, ValueError, KeyError, TypeError):  # no finished run says how it was drawn
        trained = np.isin(labels.groups, labels.groups[roles == TRAIN])
        mixed = 2 * np.count_nonzero(reached[roles == TEST]) > np.count_nonzero(roles == TEST)
        kind = "groups" if not trained[roles == TEST].any() else "random" if mixed else "blocks"
        apart = not (trained & reached)[roles == VALIDATION].any()
    if kind == "blocks" and reached[roles == TEST].any():
        log.warning("This network's patches reach across the buffer of %s, to test pixels.", path)
    return PixelSplit(roles, kind, apart)


def reused_items(source: str, names: Sequence[str], usable: np.ndarray) -> np.ndarray:
    """The role of each scene or chip, from a run folder or a table. Those not `usable` are unused."""
    path, stored = _file(source, "split.csv"), dict[str, int]()
    for line, cells in named_columns(path, _COLUMNS, set(_COLUMNS)):
        name, word = _plain(cells.get("file", "")), cells.get("split", "")
        if (role := _ROLES.get(word.casefold())) is None:
            raise UserError(f"{path}, line {line}: {word!r} is not train, validation, test or unused.")
        if stored.setdefault(name, role) != role:
            raise UserError(f"{path}, line {line}: {name} has another role further up. Keep one.")
    ours = [_plain(name) for name in names]
    for what, odd in (
        ("lacks", set(ours) - set(stored)),
        ("lists what the data lack:", set(stored) - set(ours)),
    ):
        if odd:
            raise UserError(f"split.reuse: {path} {what} {some(sorted(odd))}. Give a split of these data.")
    return _checked(np.array([stored[name] for name in ours], np.uint8) * usable, path)


def fingerprints(source: str | None, roles: np.ndarray) -> dict[str, str]:
    """Of a reused split, so that a run does not go on with an edited one."""
    return {"split.reuse": hashlib.sha256(roles.tobytes()).hexdigest()} if source else {}


def _plain(name: str) -> str:
    return tidy(csv_text(name)).replace("\\", "/")


def _file(source: str, name: str) -> Path:
    path = Path(source).expanduser()
    if not path.is_dir():
        return path
    if not (path / name).is_file():
        remedy = (
            f"Name one run, such as {path / 'run_0'}"
            if (path / "run_0").is_dir()
            else "Name a run on these data"
        )
        raise UserError(f"split.reuse: {path} holds no {name}. {remedy}.")
    return path / name


def _checked(roles: np.ndarray, path: Path) -> np.ndarray:
    for role, verb in ((TRAIN, "train"), (TEST, "test")):
        if not (roles == role).any():
            raise UserError(f"split.reuse: {path} leaves no label to {verb} on. Give a split of these data.")
    return roles
