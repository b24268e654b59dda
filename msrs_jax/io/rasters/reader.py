"""The one reader: from a path as a user types it to a raster of (rows, cols, bands)."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from msrs_jax.errors import UserError
from msrs_jax.io.classes import to_rgb
from msrs_jax.io.grid import Window
from msrs_jax.io.limits import check_size
from msrs_jax.io.rasters import arrays
from msrs_jax.io.rasters.align import Shape, onto, size_ratio
from msrs_jax.io.rasters.arrays import Variable, VariableRaster
from msrs_jax.io.rasters.gdal import GdalRaster
from msrs_jax.io.rasters.raster import Pixels, Raster
from msrs_jax.io.source import Source, find_source, find_sources

log = logging.getLogger(__name__)
_AXES = {"bands-last": (0, 1, 2), "bands-first": (1, 2, 0)}


def open_image(text: str | Path, *, bands: int | None = None, beside: Sequence[Shape] = ()) -> Raster:
    """An image, or several files stacked as bands.

    A bare array's variable and band axis are settled from `bands`, the count that a model expects, and
    from `beside`, the sizes of other files of the same ground.
    """
    sources = find_sources(text)
    if len(sources) > 1:
        return Stack([_open_one(source, None, beside) for source in sources])
    image = _open_one(sources[0], bands, beside)
    if isinstance(image, GdalRaster) and image.bands == 1 and image.dtype == np.uint8:
        palette = [to_rgb(colour or "#000000") for colour in image.legend()[1].values()]
        if image.format != "ENVI" and any(len(set(colour)) > 1 for colour in palette) and bands != 1:
            return Coloured(image, palette)
    return image


def open_plane(text: str | Path | Source, beside: Shape | None = None, finer: bool = False) -> Raster:
    """A file that should hold one value or colour a pixel: labels, a map or, if `finer`, a PAN band."""
    source = text if isinstance(text, Source) else find_source(text)
    found = contents(source)
    if isinstance(found, Raster):
        return found
    usable = planes(found) or [v for v in found if v.numeric and len(v.shape) == 3]
    fitting = [v for v in usable if beside and _fit(_plane_shape(v), [beside])]
    fitting = [v for v in fitting if not finer or _plane_shape(v) != beside]
    variable = _only(source, fitting or usable, found, "2-D")
    return VariableRaster(variable, _plane_axes(variable))


def plane_shapes(source: Source) -> list[Shape]:
    """The sizes that `open_plane` could give, from headers alone."""
    found = contents(source)
    return [found.grid.shape] if isinstance(found, Raster) else [_plane_shape(v) for v in planes(found)]


def contents(source: Source) -> GdalRaster | list[Variable]:
    """The raster, where the format says what its axes are; else the arrays to choose from."""
    if source.suffix not in arrays.SUFFIXES:
        if source.part:
            raise UserError(f"{source.path} has no variables to choose from. Leave out ':{source.part}'.")
        raster = GdalRaster(source.path)
        pages = arrays.tiff_pages(raster)
        return [pages] if pages else raster
    variables = arrays.list_variables(source.path)
    if source.part is None:
        return variables
    named = [variable for variable in variables if variable.name == source.part.lstrip("/")]
    if not named:
        raise UserError(f"{source.path} has no variable {source.part!r}. Choose from: {_listed(variables)}.")
    return named


class Stack(Raster):
    """Several files as the bands of one image, on the first one's grid."""

    def __init__(self, parts: Sequence[Raster], first: Raster | None = None) -> None:
        first = first or parts[0]
        self._files, self._first = parts, first
        for part in parts:
            placed = part.grid.transform is not None and first.grid.transform is not None
            if part.grid.shape != first.grid.shape and not placed:
                raise UserError(
                    f"{part.name} is {part.grid} pixels and {first.name} is {first.grid}. Bands without a "
                    "georeference must be of one size; a PAN band goes in data.pan or --pan."
                )
        self._parts = [part if part is first else onto(part, first.grid, first.name) for part in parts]
        self.name, self.grid = f"the stack of {len(parts)} files from {first.name}", first.grid
        self.bands = sum(part.bands for part in parts)
        check_size(self.name, *self.grid.shape, self.bands)
        self.dtype, self.nodata = np.result_type(*(part.dtype for part in parts)), first.nodata
        self.paths = tuple(path for part in parts for path in part.paths)
        self.all_valid = all(part.all_valid for part in self._parts)

    def read_inside(self, window: Window) -> Pixels:
        values, valid = zip(*(part.read_inside(window) for part in self._parts), strict=True)
        return np.concatenate(values, axis=-1, dtype=self.dtype), np.logical_and.reduce(valid)

    def missing(self, values: np.ndarray) -> np.ndarray:
        pieces = np.split(values, np.cumsum([file.bands for file in self._files])[:-1], axis=-1)
        return np.concatenate([f.missing(x) for f, x in zip(self._files, pieces, strict=True)], axis=-1)

    def select(self, bands: Sequence[int]) -> Raster:
        parts, start = [], 0
        for file in self._files:
            if own := [band - start for band in bands if start <= band < start + file.bands]:
                parts.append(file if len(own) == file.bands else file.select(own))
            start += file.bands
        other = Stack(parts, self._first)
        other.name, other.paths = self.name, self.paths
        return other


class Coloured(Raster):
    """A palette picture as red, green and blue: its indices are not measurements."""

    def __init__(self, source: Raster, palette: Sequence[tuple[int, int, int]]) -> None:
        self._source, self._palette = source, np.array(palette, np.uint8)
        self.name, self.grid, self.paths = source.name, source.grid, source.paths
        self.bands, self.dtype, self.all_valid = 3, self._palette.dtype, source.all_valid

    def read_inside(self, window: Window) -> Pixels:
        values, valid = self._source.read_inside(window)
        return self._palette.take(values[..., 0], axis=0, mode="clip"), valid


def _open_one(source: Source, bands: int | None, beside: Sequence[Shape]) -> Raster:
    found = contents(source)
    if isinstance(found, Raster):
        return found
    usable = [v for v in found if v.numeric and len(v.shape) == 3] or planes(found)
    fitting = [v for v in usable if _layouts(v, bands, beside)]
    variable = _only(source, fitting or usable, found, "2-D or 3-D")
    if len(variable.shape) == 2:
        return VariableRaster(variable, (0, 1))
    layouts = [source.layout] if source.layout else _layouts(variable, bands, beside)
    if len(layouts) > 1 and (bands or beside) and max(variable.shape) > 1:
        raise UserError(
            f"{source.path} holds {variable}, whose bands could be its first axis or its last. Say which: "
            f"{variable.source}:bands-first or {variable.source}:bands-last."
        )
    if layouts == ["bands-first"]:
        log.info("%s: read %s as (bands, rows, columns).", source.path, variable)
        return VariableRaster(variable, _AXES["bands-first"])
    return VariableRaster(variable, _AXES["bands-last"])


def _layouts(variable: Variable, bands: int | None, beside: Sequence[Shape]) -> list[str]:
    """The readings of an array that agree best with what else is known; none if none agrees."""
    scores = {}
    for layout, axes in _AXES.items():
        rows, cols, count = (
            (variable.shape[a] for a in axes) if len(variable.shape) == 3 else (*variable.shape, 1)
        )
        if bands in (None, count):
            scores[layout] = _fit((rows, cols), beside) if beside else 1
    return [layout for layout, score in scores.items() if score and score == max(scores.values())]


def _fit(shape: Shape, others: Sequence[Shape]) -> int:
    """How well a size matches any of `others`: 3 equal, 2 transposed, 1 a multiple, 0 not at all."""
    if shape in others or shape[::-1] in others:
        return 3 if shape in others else 2
    turns = (shape, shape[::-1])
    return int(any(size_ratio(turn, other) or size_ratio(other, turn) for turn in turns for other in others))


def planes(variables: Sequence[Variable]) -> list[Variable]:
    """Those with two axes longer than 1. MATLAB stores even a list of wavelengths with two axes."""
    return [v for v in variables if v.numeric and len(v.shape) <= 3 and sum(n > 1 for n in v.shape) == 2]


def _plane_axes(variable: Variable) -> tuple[int, ...]:
    if len(variable.shape) == 2:
        return 0, 1
    return _AXES["bands-first" if variable.shape[0] < variable.shape[2] else "bands-last"]


def _plane_shape(variable: Variable) -> Shape:
    rows, cols = _plane_axes(variable)[:2]
    return variable.shape[rows], variable.shape[cols]


def _only(source: Source, fitting: list[Variable], found: list[Variable], wanted: str) -> Variable:
    if not fitting:
        raise UserError(f"{source.path} holds {_listed(found)}. A {wanted} array of numbers is needed.")
    if len(fitting) > 1:
        raise UserError(
            f"{source.path} holds several variables that could be meant: {_listed(fitting)}. "
            f"Choose one, as in {fitting[0].source}"
        )
    if len(found) > 1:
        log.info("%s: took the variable %s.", source.path, fitting[0])
    return fitting[0]


def _listed(variables: Sequence[Variable]) -> str:
    return ", ".join(map(str, variables[:20])) + (", ..." if len(variables) > 20 else "") or "no variables"
