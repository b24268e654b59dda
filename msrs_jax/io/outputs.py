"""The one rule on what a command may write over.

It may replace an empty file, or an unchanged output of ours of the same kind. Anything else takes
`overwrite`. An input, or one of any run's own files, is refused even then.
"""

import os
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from msrs_jax.errors import UserError, require_local, some
from msrs_jax.io import seals
from msrs_jax.io.atomic import clear_partials
from msrs_jax.io.legend import SIDECARS
from msrs_jax.io.own_outputs import Kind, holds_nothing_of_its_own, identify
from msrs_jax.io.run_files import run_that_owns

_RASTERS = (Kind.MAP, Kind.PROBABILITIES, Kind.CONFIDENCE)
_TABLES = (Kind.CHIP_CLASSES, Kind.CHIP_PROBABILITIES)
ENDINGS = {
    **dict.fromkeys(_RASTERS, (".tif", ".tiff")),
    **dict.fromkeys(_TABLES, (".csv",)),
    Kind.POLYGONS: (".gpkg",),
    Kind.COMPARISON: (".csv", ".md", ".tex", ".html"),
}
# What belongs to a file: these, after its name or after its stem.
_COMPANIONS = (
    *SIDECARS,
    *(".dbf", ".shx", ".prj", ".cpg", ".qix", ".sbn", ".sbx", ".qpj", ".qml", ".qmd", ".xml", ".csvt"),
    *(".hdr", ".sta", ".aux", ".rrd", ".ige", ".msk", ".clr", ".rdc", ".sgrd", ".rpb", ".imd"),
    *("-wal", "-shm"),
    *(".wld", ".tfw", ".tifw", ".jgw", ".jpgw", ".pgw", ".pngw", ".j2w", ".bpw", ".gfw", ".blw"),
)


class Output(NamedTuple):
    path: Path
    kind: Kind

    @property
    def unnamed(self) -> list[Path]:
        """The files beside it that writing it replaces or deletes."""
        if self.kind in _RASTERS:
            return [self.path.with_name(self.path.name + ending) for ending in SIDECARS]
        return [seals.beside(self.path)] if self.kind in (*_TABLES, Kind.COMPARISON) else []


def claim(outputs: Sequence[Output], inputs: Iterable[Path] = (), *, overwrite: bool = False) -> None:
    """Refuses outputs that the rule forbids, or else clears what a killed command left of them.

    `inputs` are the files that the command reads or is given. Their companions are found here.
    """
    for output in outputs:
        _check_name(output)
    paths = [path for output in outputs for path in (output.path, *output.unnamed)]
    is_input, seen = _Inputs(inputs), set()
    for path in paths:
        real = Path(os.path.realpath(path))
        if is_input(path) or is_input(real):
            raise UserError(f"The output {path} is an input, or belongs to one. Choose another name.")
        if run := next(filter(None, map(run_that_owns, {real, path.parent.resolve() / path.name})), None):
            raise UserError(f"The output {path} is part of the run {run}. Choose another name.")
        if _folded(str(real)) in seen:
            raise UserError(f"Two outputs cannot share a file, {path}. Give each its own name.")
        seen.add(_folded(str(real)))
        if path.exists() and not path.is_file():
            what = "a folder" if path.is_dir() else "not a regular file"
            raise UserError(f"The output {path} is {what}. Choose another name.")
    if not overwrite and (lost := [reason for output in outputs for reason in _losses(output)]):
        raise UserError(f"{some(lost)}. Choose another name, or add --overwrite to replace what is there.")
    clear_partials(paths)


def files_of(text: str | Path | None) -> list[Path]:
    """The files that a path as a user types it stands for, as far as they are there."""
    from msrs_jax.io.labels.shape_files import find_labels
    from msrs_jax.io.rasters.gdal import GdalRaster
    from msrs_jax.io.rasters.gdal_files import is_virtual

    files: list[Path] = []
    try:
        source = find_labels(text) if text else None
        files += [part.path for part in (source, *source.others)] if source else []
        for path in list(files):
            if path.suffix.lower() in (".hdr", ".ers") or is_virtual(path):
                files += GdalRaster(path).paths
    except UserError:  # whoever reads it will say what is wrong
        files += [Path(name.strip()).expanduser() for name in (str(text), *str(text).split(","))]
    return files


def _check_name(output: Output) -> None:
    path, kind = output
    require_local(path, "An output")
    if path.is_dir():
        raise UserError(f"The output {path} is a folder. Name a file.")
    if kind in ENDINGS and path.suffix.lower() not in ENDINGS[kind]:
        raise UserError(f"Cannot write a {kind} to {path}. Give a file name that ends in {ENDINGS[kind][0]}.")
    if not (folder := next(p for p in path.absolute().parents if p.exists())).is_dir():
        raise UserError(f"Cannot write {path}: {folder} is a file. Choose another folder.")
    if kind == Kind.POLYGONS and path.with_name(f"{path.name}-wal").exists():  # SQLite would apply that log
        raise UserError(f"{path} is open in another program. Close it there, or choose another file name.")


def _losses(output: Output) -> Iterator[str]:
    """What would be lost by writing it."""
    path, wanted = output
    if _holds_something(path):
        kind, unchanged = identify(path)
        if kind is None:
            yield f"{path} was not written by msrs_jax"
        elif kind != wanted:
            yield f"{path} is a {kind}, not a {wanted}"
        elif not unchanged:
            yield f"{path} has been changed since it was written"
        if (kind, unchanged) != (wanted, True):
            return
    for sidecar in output.unnamed if wanted in _RASTERS else ():
        if _holds_something(sidecar) and not holds_nothing_of_its_own(sidecar, path):
            yield f"{sidecar} would go with the old {path.name}, and holds more than we wrote"


def _holds_something(path: Path) -> bool:
    return path.is_file() and path.stat().st_size > 0


def _folded(name: str) -> str:
    """As a file system that ignores case and the form of accents compares names."""
    return unicodedata.normalize("NFC", name).casefold()


class _Inputs:
    """Says whether a path is one of some files or of their companions, under any name."""

    def __init__(self, files: Iterable[Path]) -> None:
        self._stems: dict[object, set[str]] = defaultdict(set)  # by folder
        folders, known = {}, {path for file in set(files) for path in (file, Path(os.path.realpath(file)))}
        for path in known:
            if key := _identity(path) and _identity(path.parent):
                folders[key] = path.parent
                self._stems[key] |= {_folded(path.name), _folded(path.stem)}
        for folder in folders.values():
            if os.access(folder, os.R_OK):
                known.update(filter(self._is_companion, folder.iterdir()))
        self._files = set(map(_identity, known)) - {None}

    def __call__(self, path: Path) -> bool:
        return _identity(path) in self._files or self._is_companion(path)

    def _is_companion(self, path: Path) -> bool:
        name = _folded(path.name)
        owners = {name.removesuffix(ending) for ending in _COMPANIONS if name.endswith(ending)}
        return bool(owners and owners & self._stems.get(_identity(path.parent), set()))


def _identity(path: Path) -> tuple[int, int] | None:
    try:
        found = path.stat()
    except OSError:
        return None
    return found.st_dev, found.st_ino
