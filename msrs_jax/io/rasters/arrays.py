"""Bare arrays, which do not say which axis is which: .mat, .npy, .npz, HDF5 and multi-page TIFF."""

import contextlib
import copy
import math
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from msrs_jax.errors import UserError
from msrs_jax.io.grid import Grid, Window
from msrs_jax.io.limits import MAX_BANDS, check_held_whole, check_size
from msrs_jax.io.rasters.gdal import GdalRaster, open_dataset
from msrs_jax.io.rasters.raster import Pixels, Raster, finite, is_nodata
from msrs_jax.io.source import check_length, damaged, first_bytes

SUFFIXES = (".mat", ".npy", ".npz", ".h5", ".hdf5", ".he5")
_MATLAB_TYPES = {"double": "float64", "single": "float32", "logical": "uint8"}
_MATLAB_TYPES |= {f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}
_FILL_KEYS = ("_FillValue", "Data_Ignore_Value")


@dataclass(frozen=True)
class Variable:
    """An array in a file, known from its header."""

    path: Path
    name: str  # empty where the format holds one array
    shape: tuple[int, ...]
    dtype: str
    load: Callable[[], Any]  # gives something to slice
    streams: bool = False  # `load` is cheap, and is called for every window
    reversed_axes: bool = False  # MATLAB writes HDF5 in column-major order
    nodata: float | None = None

    @property
    def numeric(self) -> bool:
        return self.dtype.startswith(("int", "uint", "float", "bool"))

    @property
    def source(self) -> str:
        return f"{self.path}:{self.name}" if self.name else str(self.path)

    def __str__(self) -> str:
        return f"{self.name or 'an array'} ({' x '.join(map(str, self.shape))}, {self.dtype})"


class VariableRaster(Raster):
    """A 2-D or 3-D variable. `axes` says which of its axes are the rows, columns and bands."""

    def __init__(self, variable: Variable, axes: tuple[int, ...]) -> None:
        self.name, self.paths, self.nodata = variable.source, (variable.path,), variable.nodata
        rows, cols, self.bands = (*(variable.shape[axis] for axis in axes), 1)[:3]
        check_size(self.name, rows, cols, self.bands)
        self.grid, self._variable = Grid(rows, cols), variable
        self._bands: list[int] | None = None
        self._axes = tuple(len(axes) - 1 - axis for axis in axes) if variable.reversed_axes else axes
        if not variable.streams:
            check_held_whole(self.name, math.prod(variable.shape) * np.dtype(variable.dtype).itemsize)
        with reading(variable.path):
            self._held = None if variable.streams else variable.load()
        stored = np.dtype(variable.dtype if self._held is None else self._held.dtype)
        if stored.kind not in "iufb":
            raise UserError(f"{self.name} holds {stored} values. Save real numbers, such as their magnitude.")
        self.dtype = np.dtype({"bool": "uint8", "float16": "float32"}.get(stored.name, stored.name))
        self.all_valid = self.dtype.kind != "f" and self.nodata is None

    def read_inside(self, window: Window) -> Pixels:
        where = [slice(None)] * len(self._axes)
        where[self._axes[0]], where[self._axes[1]] = window.slices
        with reading(self._variable.path):
            stored = self._variable.load() if self._held is None else self._held
            values = np.array(stored[tuple(where)].transpose(self._axes), self.dtype, order="C")
        values = values.reshape(window.rows, window.cols, -1)
        if self._bands is not None:
            values = values.take(self._bands, -1)
        valid = finite(values)
        if self.nodata is not None:
            valid &= ~is_nodata(values, self.nodata)
        return values, valid

    def select(self, bands: Sequence[int]) -> Raster:
        other, stored = copy.copy(self), self._bands or range(self.bands)
        other._bands, other.bands = [stored[band] for band in bands], len(bands)
        return other


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, TypeError, EOFError, IndexError, zlib.error, zipfile.BadZipFile) as error:
        raise damaged(path, error) from error


def list_variables(path: Path) -> list[Variable]:
    head = first_bytes(path, 520)
    with reading(path):
        if head.startswith(b"\x93NUMPY"):
            return [_npy(path)]
        if head.startswith(b"PK"):
            return _npz(path)
        if b"\x89HDF" in (head[:4], head[512:516]) or head.startswith(b"MATLAB 7.3"):
            return _hdf5(path, matlab=path.suffix.lower() == ".mat" or head.startswith(b"MATLAB"))
        if head[:1] == b"\x80":
            raise _pickled(path)
        if path.suffix.lower() != ".mat":
            raise ValueError(f"it does not start as a {path.suffix} file does")
        return _mat(path, head)


def tiff_pages(first: GdalRaster) -> Variable | None:
    """A TIFF of several equal pages as one (pages, rows, cols) array. Smaller pages are previews."""
    if first.pages == 1:
        return None
    path = first.paths[0]
    with open_dataset(path, page=2) as second:
        if second.shape != first.grid.shape:
            return None
    if first.bands > 1 or first.pages > 4 * MAX_BANDS:
        raise UserError(f"{path} holds {first.pages} separate images. Save the one you want as its own file.")
    shape = (first.pages, *first.grid.shape)
    load = partial(_load_pages, path, shape, first.dtype)
    return Variable(path, "", shape, first.dtype.name, load, nodata=first.nodata)


def _load_pages(path: Path, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    values = np.empty(shape, dtype)
    for page in range(len(values)):
        with open_dataset(path, page + 1) as data:
            values[page] = data.read(1)
    return values


def _pickled(path: Path) -> UserError:
    return UserError(
        f"{path} holds pickled Python objects, which are never loaded because they can run code. "
        "Save a plain array of numbers with numpy.save."
    )


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    old = np.lib.format.read_magic(file) == (1, 0)
    return (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(file)


def _npy(path: Path) -> Variable:
    with path.open("rb") as file:
        shape, fortran, dtype = _npy_header(file)
        offset = file.tell()
    if dtype.hasobject:
        raise _pickled(path)
    check_length(path, offset + math.prod(shape) * dtype.itemsize)
    # Mapped afresh for each window, so that the pages read do not stay in this process's memory.
    load = partial(np.memmap, str(path.absolute()), dtype, "r", offset, shape, "F" if fortran else "C")
    return Variable(path, "", shape, dtype.name, load, streams=True)


def _npz(path: Path) -> list[Variable]:
    variables = []
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    shape, _, dtype = _npy_header(file)
                variables.append(
                    Variable(path, member[:-4], shape, dtype.name, partial(_load_npz, path, member))
                )
    if variables and all(variable.dtype == "object" for variable in variables):
        raise _pickled(path)
    return variables


def _load_npz(path: Path, member: str) -> np.ndarray:
    with np.load(path, allow_pickle=False) as archive:
        return np.asarray(archive[member])


def _mat(path: Path, head: bytes) -> list[Variable]:
    import scipy.io

    if head[126:128] in (b"IM", b"MI"):  # version 5: each variable starts with its type and its length
        with path.open("rb") as file:
            end = 128
            while file.seek(end) and len(tag := file.read(8)) == 8:
                end += 8 + struct.unpack("<II" if head[126:128] == b"IM" else ">II", tag)[1]
        check_length(path, end)
    try:
        listed = scipy.io.whosmat(str(path), appendmat=False)
    except (scipy.io.matlab.MatReadError, KeyError) as error:
        raise damaged(path, error) from error
    return [
        Variable(path, name, shape, _MATLAB_TYPES.get(kind, kind), partial(_load_mat, path, name))
        for name, shape, kind in listed
    ]


def _load_mat(path: Path, name: str) -> np.ndarray:
    import scipy.io

    return np.asarray(scipy.io.loadmat(str(path), appendmat=False, variable_names=[name])[name])


def _hdf5(path: Path, matlab: bool) -> list[Variable]:
    import h5py

    variables = []

    def note(name: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset) and node.shape and not name.startswith("#"):
            dtype = "text" if node.attrs.get("MATLAB_class") in (b"char", "char") else node.dtype.name
            fill = next((float(np.ravel(node.attrs[k])[0]) for k in _FILL_KEYS if k in node.attrs), None)
            shape = node.shape[::-1] if matlab else node.shape
            load = partial(_load_hdf5, path.absolute(), name)
            variables.append(Variable(path, name, shape, dtype, load, True, matlab, fill))

    with h5py.File(path, "r", locking=False) as file:
        file.visititems(note)
    return variables


def _load_hdf5(path: Path, name: str) -> Any:
    import h5py

    return h5py.File(path, "r", locking=False)[name]
