"""The classes of a run: the user's own ids, with names and colours."""

import colorsys
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

_PALETTE = (
    "#1f77b4 #ff7f0e #2ca02c #d62728 #9467bd #8c564b #e377c2 #bcbd22 #17becf #393b79 "
    "#aec7e8 #ffbb78 #98df8a #ff9896 #c5b0d5 #c49c94 #ffe119 #005a32 #800040 #7f7f7f"
)


@dataclass(frozen=True)
class ClassTable:
    """Networks and scores count classes by position in this table; files and reports show `ids`."""

    ids: tuple[int, ...]
    names: tuple[str, ...]
    colours: tuple[str, ...]  # "#rrggbb"

    def __len__(self) -> int:
        return len(self.ids)

    @classmethod
    def of(cls, ids: Iterable[int], names: Iterable[str] | None = None) -> "ClassTable":
        """A table with default colours, and default names if none are given."""
        own = tuple(int(i) for i in ids)
        called = tuple(map(default_name, own) if names is None else map(str, names))
        return cls(own, called, tuple(default_colour(n) for n in range(len(own))))

    def to_json(self) -> list[dict[str, Any]]:
        rows = zip(self.ids, self.names, self.colours, strict=True)
        return [{"id": i, "name": name, "colour": colour} for i, name, colour in rows]

    @classmethod
    def from_json(cls, rows: list[dict[str, Any]]) -> "ClassTable":
        return cls(
            tuple(int(row["id"]) for row in rows),
            tuple(row["name"] for row in rows),
            tuple(row["colour"] for row in rows),
        )


def default_name(class_id: int) -> str:
    return f"class {class_id}"


def default_colour(position: int) -> str:
    palette = _PALETTE.split()
    if position < len(palette):
        return palette[position]
    # Steps of the golden ratio keep neighbouring classes far apart in hue.
    hue, saturation, value = (
        position * 0.618034 % 1,
        0.45 + position * 0.37 % 0.5,
        0.6 + position * 0.23 % 0.4,
    )
    return to_hex(round(255 * part) for part in colorsys.hsv_to_rgb(hue, saturation, value))


def to_hex(rgb: Iterable[int]) -> str:
    return "#" + bytes(int(part) for part in rgb).hex()


def to_rgb(colour: str) -> tuple[int, int, int]:
    red, green, blue = bytes.fromhex(colour[1:])
    return red, green, blue


def csv_text(cell: str) -> str:
    """Text that a spreadsheet will show as it is, and not run as a formula."""
    risky = cell.startswith(("\t", "\r", "\n")) or cell.lstrip().startswith(("=", "+", "-", "@"))
    return "'" + cell if risky else cell
