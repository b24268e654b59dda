"""The split keys that give all of a sweep's combinations the same test pixels.

The split is drawn once, with room for the largest training and validation sets and the widest patch.
"""

import hashlib
import json
import logging
from collections.abc import Mapping, Sequence
from typing import Any

from msrs_jax.config import Config, SplitConfig, override
from msrs_jax.errors import some

log = logging.getLogger(__name__)

Room = dict[str, Any]  # by the split's key, and "ground"; what a combination needs, or what it is given


def needs_patch(config: Config) -> bool:
    """Whether the size of a patch may decide the test pixels."""
    split = config.split
    placed = split.kind in ("blocks", "auto") or split.max_iou is not None
    return placed and config.model.task != "chips" and not split.reuse


def room_needed(config: Config, patch: tuple[int, int] | None) -> Room:
    """`patch` is its side and its radius, where they matter. Keys that the user has set stay as they are."""
    split, data = config.split, config.data
    needed: Room = {}
    if not (data.test_labels or split.reuse):
        needed |= {"reserve_train": split.train, "reserve_val": split.val}
    if patch and split.kind in ("blocks", "auto"):
        needed["buffer"] = patch[1]
    if patch and split.max_iou is not None:
        needed["iou_patch"] = patch[0]
    labels = (
        data.scenes or data.image or data.name,
        data.labels,
        data.test_labels,
        data.label_field,
        data.ignore,
    )
    # Without the defaults, so that it stays the same when a release adds a key.
    rules = {key: x for key, x in vars(split).items() if x != getattr(SplitConfig, key)}
    ground = labels, data.background, rules | {"train": None, "val": None}
    needed = {key: value for key, value in needed.items() if getattr(split, key) is None}
    return needed | {"ground": hashlib.sha256(json.dumps(ground, sort_keys=True).encode()).hexdigest()[:12]}


def rooms(needs: Mapping[str, Room], earlier: Mapping[str, Room]) -> dict[str, Room]:
    """By folder. Combinations that have begun keep their `earlier` room, and others may join it."""
    given = {name: room for name, room in earlier.items() if name in needs and _fits(needs[name], room)}
    for name, need in needs.items():
        if name not in given and (room := next((x for x in earlier.values() if _fits(need, x)), None)):
            given[name] = room
    while waiting := [name for name in needs if name not in given]:
        room = needs[waiting[0]]
        for need in (needs[name] for name in waiting):
            wider = room | {key: max(room[key], need[key]) for key in room.keys() & need.keys()}
            room = wider if _fits(need, wider) and _fits(room, wider) else room
        given |= {name: room for name in waiting if _fits(needs[name], room)}
    return given


def _fits(need: Room, room: Room) -> bool:
    def holds(key: str) -> bool:
        if key == "ground":
            return bool(need[key] == room[key])
        alike = not key.startswith("reserve") or not need[key] or (need[key] < 1) == (room[key] < 1)
        return bool(need[key] <= room[key] and alike)

    return need.keys() == room.keys() and all(map(holds, need))


def warn_of_other_tests(entries: Sequence[dict[str, Any]]) -> None:
    """Names the `entries` of sweep.json that do not test what the first on their ground does."""
    first: dict[str, str] = {}
    if apart := [
        x["folder"] for x in entries if first.setdefault(x["split"]["ground"], x["test"]) != x["test"]
    ]:
        log.warning(
            "These cannot have the test pixels of the sweep's other runs: %s. Values that were added may need"
            " more room than the first command left: sweep all in a new --workdir. Counts and fractions never"
            " share a split, nor do inputs with other valid pixels.",
            some(apart),
        )


def with_room(config: Config, need: Room, room: Room) -> Config:
    """A combination that needs all the room is left as it would run alone."""
    return override(config, {f"split.{key}": value for key, value in room.items() if value != need[key]})
