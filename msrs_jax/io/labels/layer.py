"""One file's classes on a grid, before they are matched with any other file's."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from msrs_jax.errors import UserError
from msrs_jax.io.grid import Grid
from msrs_jax.io.labels.class_csv import ClassInfo, parse_colour, tidy, whole_number

BLANK = -1  # the file says nothing here: background, if the user asks for one
IGNORED = -2  # the user said to leave it out, or the file does not reach it


@dataclass(frozen=True)
class LabelOptions:
    field: str | None = None
    ignore: str | int | None = None
    listed: Sequence[ClassInfo] = ()  # the rows of the classes CSV
    background: bool = False
    as_stored: bool = False


@dataclass(eq=False)
class Layer:
    name: str
    codes: np.ndarray  # int16 (rows, cols): a position in `classes`, BLANK or IGNORED
    classes: list[ClassInfo]
    by: str  # what tells this file's classes apart: "id", "name" or "colour"
    paths: Sequence[Path] = ()
    shapes: Callable[[], np.ndarray] | None = None  # int32 (rows, cols): each pixel's shape from 1, or 0

    def counts(self) -> np.ndarray:
        return count_codes(self.codes, len(self.classes))


class Ignore:
    """The values, colours and names that mean "no label", from text such as `0,255` or `#9b9b9b`."""

    def __init__(self, text: str | int | None) -> None:
        self.given = text is not None
        items = [tidy(item) for item in str(text).split(",")] if self.given else []
        items = [item for item in items if item.casefold() not in ("", "nothing", "none", "nan")]
        self.ids = {n for item in items if (n := whole_number(item)) is not None}
        self.colours = {c for item in items if item.startswith("#") and (c := parse_colour(item))}
        self.names = {item.casefold() for item in items}
        self._words = [i for i in items if whole_number(i) is None and not (i[0] == "#" and parse_colour(i))]

    def __contains__(self, info: ClassInfo) -> bool:
        return info.id in self.ids or info.colour in self.colours or info.key("name") in self.names

    def check(self, name: str, classes: Sequence[ClassInfo]) -> None:
        """Refuses a word where the classes have no names, as it could match nothing."""
        if self._words and not any(info.name for info in classes):
            raise UserError(
                f"ignore={self._words[0]!r} cannot apply to {name}. Give whole numbers or #rrggbb colours, "
                "separated by commas, or `nothing`."
            )


def count_codes(codes: np.ndarray, classes: int) -> np.ndarray:
    """Pixels of each class. By strips, since bincount widens what it is given to 64 bits."""
    counts = np.zeros(classes, np.int64)
    for strip in Grid(*codes.shape).strips(4):
        piece = codes[strip.slices]
        counts += np.bincount(piece[piece >= 0], minlength=classes)
    return counts


def recode(codes: np.ndarray, new: Sequence[int], blank: int = BLANK, ignored: int = IGNORED) -> None:
    """Replaces each code c by new[c], in place."""
    table = np.array([*new, ignored, blank], np.int16)  # the two negative codes count from the end
    for strip in Grid(*codes.shape).strips(4):
        codes[strip.slices] = table[codes[strip.slices]]
