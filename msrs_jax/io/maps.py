"""Class maps and splits, written as GeoTIFF in the user's own class ids."""

import contextlib
import math
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from functools import partial
from pathlib import Path
from types import TracebackType
from typing import Any, Self

import numpy as np
from PIL import Image

from msrs_jax.errors import UserError
from msrs_jax.io.atomic import atomic_path
from msrs_jax.io.classes import ClassTable, to_rgb
from msrs_jax.io.grid import Grid, Window
from msrs_jax.io.labels.pixels import spread
from msrs_jax.io.legend import LEGEND, SIDECARS, legend_xml
from msrs_jax.io.rasters.gdal import CLASS_TAG, COLOUR_TAG, GdalRaster
from msrs_jax.io.rasters.geotiff import Style, tiles, write_geotiff
from msrs_jax.io.rasters.scratch import Scratch
from msrs_jax.io.source import find_source
from msrs_jax.progress import Progress

PNG_SIDE = 8192  # viewers refuse much larger pictures
SPLIT_CLASSES = ClassTable((1, 2, 3), ("train", "validation", "test"), ("#0072b2", "#e69f00", "#009e73"))


def layers(probabilities: Any, valid: Any) -> dict[str, Any]:
    """What each of a map's files is made from, for (..., classes) and (...), on NumPy or JAX arrays.

    Positions in "map" count from 1, so that whatever is never written reads as nodata.
    """
    xp = probabilities.__array_namespace__()
    kept = xp.where(valid[..., None], probabilities, 0)
    positions = ((kept.argmax(-1) + 1) * valid).astype(np.uint16)
    return {"map": positions, "probabilities": kept, "confidence": kept.max(-1)}


class MapWriter:
    """Takes class probabilities a window at a time. The files appear only if the `with` block ends well.

    Windows must not overlap. Pixels that are invalid, or in no window, are nodata.
    """

    def __init__(
        self,
        path: str | Path,
        grid: Grid,
        classes: ClassTable,
        probabilities: str | Path | None = None,
        confidence: str | Path | None = None,
        *,
        scratch: Callable[[str, Grid, int, type], Scratch] | None = None,
    ) -> None:
        """`scratch` opens each kind's array, with whatever an earlier writer left in it."""
        asked = {"map": path, "probabilities": probabilities, "confidence": confidence}
        self._paths = {kind: Path(name) for kind, name in asked.items() if name is not None}
        self._grid, self._classes = grid, classes
        self._open = scratch
        self.abandoned = False  # another thread sets it to cut `finish` short
        self._scratch: dict[str, Scratch] = {}
        self._styles = {
            "map": _map_style(classes),
            "probabilities": Style("float32", math.nan, classes.names),
            "confidence": Style("float32", math.nan, ["confidence"]),
        }

    def __enter__(self) -> Self:
        for kind, path in self._paths.items():
            with writing(path):
                path.parent.mkdir(parents=True, exist_ok=True)
                dtype = np.uint16 if kind == "map" else np.float32
                layout = self._grid, len(self._styles[kind].bands), dtype
                self._scratch[kind] = (
                    self._open(kind, *layout) if self._open else Scratch(path.parent, *layout)
                )
        return self

    def write(self, window: Window, probs: np.ndarray, valid: np.ndarray) -> None:
        """probs (rows, cols, classes), valid (rows, cols)."""
        row, col, rows, cols = window
        if min(row, col) < 0 or row + rows > self._grid.rows or col + cols > self._grid.cols:
            raise ValueError(f"{window} reaches outside a map of {self._grid}")
        if probs.shape != (rows, cols, len(self._classes)) or valid.shape != (rows, cols):
            raise ValueError(f"probs {probs.shape} and valid {valid.shape} do not fit {window}")
        found = layers(np.asarray(probs), valid)
        if not np.isfinite(found["confidence"]).all():  # argmax would quietly call these the first class
            raise UserError(
                f"The network gave NaN near row {row}, column {col}, so {self._paths['map']} was not "
                "written. Check the image there for a fill value that is not tagged as nodata."
            )
        self.store(window, found)

    def store(self, window: Window, found: dict[str, np.ndarray]) -> None:
        """The `layers` of probabilities that are known to be finite."""
        for kind, scratch in self._scratch.items():
            with writing(self._paths[kind]):
                scratch.write(window, np.atleast_3d(found[kind]))

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        try:
            if error is None:
                self.finish()
        finally:
            for scratch in () if self._open else self._scratch.values():
                scratch.close()

    def finish(self) -> None:
        parts, size = map(self._scratch["map"].read, tiles(self._grid)), len(self._classes) + 1
        # It renames nothing until all are written, and the map last.
        with Progress("writing the map"), contextlib.ExitStack() as finished:
            counts = np.sum([np.bincount(part.ravel(), minlength=size)[1:] for part in parts], 0)
            for kind, path in self._paths.items():
                legend = legend_xml(self._classes, counts.tolist()) if kind == "map" else None
                hidden = finished.enter_context(_replacing(path, legend))
                write_geotiff(hidden, self._grid, self._styles[kind], partial(self._tile, kind))

    def _tile(self, kind: str, tile: Window) -> np.ndarray:
        if self.abandoned:
            raise CancelledError
        positions = self._scratch["map"].read(tile)
        if kind == "map":
            return np.array([self._styles[kind].nodata, *self._classes.ids], self._styles[kind].dtype)[
                positions
            ]
        return np.where(positions > 0, self._scratch[kind].read(tile), np.float32("nan"))


def read_map(path: str | Path, classes: ClassTable, step: int = 1) -> np.ndarray:
    """int16 (rows, cols) positions in `classes`, and -1 for nodata, at every `step`."""
    return _positions(GdalRaster(find_source(path).path), classes, step)


def read_at(path: Path, classes: ClassTable, places: np.ndarray) -> np.ndarray:
    """The same (n,) at some sorted flat positions."""
    raster, found = GdalRaster(path), []
    for strip, positions in class_strips(raster, classes):
        ends = (np.array([strip.row, strip.row + strip.rows]) * strip.cols).astype(places.dtype)
        found.append(positions.take(places[slice(*places.searchsorted(ends))] - ends[0]))
    return np.concatenate(found)


def as_ids(positions: np.ndarray, classes: ClassTable) -> np.ndarray:
    """What a map holds for positions in `classes`, of which -1 is nodata."""
    style = _map_style(classes)
    return np.array([*classes.ids, style.nodata], style.dtype)[positions]


def write_png(map_path: str | Path, png_path: str | Path, classes: ClassTable) -> None:
    """A map in its colours, with nodata transparent. Past PNG_SIDE pixels a side, it is thinned to fit."""
    raster = GdalRaster(find_source(map_path).path)
    step = math.ceil(max(raster.grid.shape) / PNG_SIDE)
    style = _map_style(classes)
    if style.dtype == "uint8":  # a palette keeps the ids as well
        picture = Image.fromarray(
            _positions(raster, classes, step, np.array([*classes.ids, style.nodata], np.uint8))
        )
        picture.putpalette([part for i in range(256) for part in style.colours.get(i, (0, 0, 0))[:3]])
        picture.info["transparency"] = style.nodata
    else:
        colours = [(*to_rgb(colour), 255) for colour in classes.colours]
        picture = Image.fromarray(
            _positions(raster, classes, step, np.array([*colours, (0, 0, 0, 0)], np.uint8))
        )
    with _replacing(Path(png_path)) as hidden:
        picture.save(hidden, format="PNG")


def write_split(path: str | Path, grid: Grid, places: np.ndarray, roles: np.ndarray) -> None:
    """`roles` (n,) at some sorted flat positions: uint8 of 0 unused, 1 train, 2 validation, 3 test."""

    def tile_of(tile: Window) -> np.ndarray:
        return spread(places, roles, grid.shape, tile, 0)[..., None]

    counts = [int(np.count_nonzero(roles == i)) for i in SPLIT_CLASSES.ids]
    with Progress("writing the split"), _replacing(Path(path), legend_xml(SPLIT_CLASSES, counts)) as hidden:
        write_geotiff(hidden, grid, _map_style(SPLIT_CLASSES, "split"), tile_of)


def _map_style(classes: ClassTable, band: str = "class") -> Style:
    """The smallest type that holds the ids and one value more for nodata: 0 if free, else an extreme."""
    for dtype in ("uint8", "uint16", "int16", "int32"):
        span = np.iinfo(dtype)
        spare = [n for n in ((0, span.max) if span.min == 0 else (span.min,)) if n not in classes.ids]
        if spare and span.min <= min(classes.ids) and max(classes.ids) <= span.max:
            break
    rows = list(zip(classes.ids, classes.names, classes.colours, strict=True))
    tags = {f"{CLASS_TAG}{i}": name for i, name, _ in rows}
    if span.min < 0:  # TIFF has colour tables for unsigned 8- and 16-bit values only
        return Style(
            dtype, spare[0], [band], tags=tags | {f"{COLOUR_TAG}{i}": colour for i, _, colour in rows}
        )
    colours: dict[int, tuple[int, ...]] = {i: (*to_rgb(colour), 255) for i, _, colour in rows}
    return Style(dtype, spare[0], [band], colours | {spare[0]: (0, 0, 0, 0)}, tags)


def class_strips(
    raster: GdalRaster, classes: ClassTable, step: int = 1
) -> Iterator[tuple[Window, np.ndarray]]:
    """A map from top to bottom, as int16 positions in `classes` with -1 for nodata, at every `step`."""
    order = np.argsort(classes.ids).astype(np.int16)
    ids = np.array(classes.ids)[order]
    for strip in raster.grid.strips(8):
        values, valid = (part[-strip.row % step :: step, ::step] for part in raster.read(strip))
        at = np.searchsorted(ids, values[..., 0]).clip(max=len(ids) - 1)
        if (unknown := valid & (ids[at] != values[..., 0])).any():
            raise UserError(
                f"{raster.name} holds the id {values[unknown][0, 0]}, which is not a class of this run. "
                "Check that the map belongs to it."
            )
        yield strip, np.where(valid, order[at], -1)


def _positions(raster: GdalRaster, classes: ClassTable, step: int, table: Any = None) -> np.ndarray:
    """With a `table`, its row for each position, and its last for nodata."""
    table = np.array([*range(len(classes)), -1], np.int16) if table is None else table
    whole = np.empty([*(-(-side // step) for side in raster.grid.shape), *table.shape[1:]], table.dtype)
    for strip, part in class_strips(raster, classes, step):
        top = -(-strip.row // step)
        whole[top : top + len(part)] = table[part]
    return whole


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise UserError(
            f"Cannot write {path}: {error.strerror or error}. Check that its disk has room and that you may "
            "write there."
        ) from error


@contextlib.contextmanager
def _replacing(path: Path, legend: bytes | None = None) -> Iterator[Path]:
    """The old sidecars go before the file is renamed and the new one comes after, so none is ever wrong."""
    with writing(path), contextlib.ExitStack() as finished:
        if legend:
            finished.enter_context(atomic_path(path.with_name(path.name + LEGEND))).write_bytes(legend)
        yield finished.enter_context(atomic_path(path))
        for suffix in SIDECARS:
            path.with_name(path.name + suffix).unlink(missing_ok=True)
