"""Opening a file with GDAL: on disk alone, within the limits, and with a cache that fits."""

import contextlib
import functools
import itertools
import math
import os
import threading
import warnings
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import rasterio
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.io import DatasetReader

from msrs_jax.environment import offline
from msrs_jax.errors import UserError
from msrs_jax.io.limits import check_held_whole, check_size
from msrs_jax.io.packed import Packed, gdal_name, split
from msrs_jax.io.rasters.raster import Raster
from msrs_jax.io.source import (
    OFF_THE_NETWORK,
    check_length,
    damaged,
    find_source,
    first_bytes,
    not_read,
    per_folder,
)

CACHE_BYTES = 128 << 20  # the most; GDAL's own default is a share of the machine's memory
_LEAST_CACHE_BYTES = 16 << 20
_WINDOW = 1200  # about the side of the largest tile, with its halo
_cache_needs: "weakref.WeakKeyDictionary[Raster, int]" = weakref.WeakKeyDictionary()
_cache_lock = threading.Lock()
PICTURES = ("PNG", "JPEG", "GIF", "BMP", "WEBP", "PNM")
# Formats whose pixels are on disk. Others, such as WMS, are descriptions of a server.
_DRIVERS = ["GTiff", *PICTURES, "JP2OpenJPEG", "HFA", "LAN", "VRT", "NITF", "PCIDSK", "GPKG", "AAIGrid"]
_DRIVERS += ["ERS", "RST", "SAGA", "EHdr", "ENVI"]
_SELF_CONTAINED = ["GTiff", *PICTURES, "JP2OpenJPEG", "HFA", "NITF", "EHdr", "ENVI"]  # for archives
SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+", b"\x89PNG", b"\xff\xd8\xff", b"EHFA", b"HEAD74")
_SUFFIXES = {".tif", ".tiff", ".png", ".jpg", ".jpeg", ".gif", ".bmp", ".webp", ".jp2", ".img", ".lan"}
_SUFFIXES |= {".gis", ".vrt", ".ntf", ".pix", ".gpkg", ".asc", ".ers", ".rst", ".bil", ".bsq", ".bip"}


def size_cache(raster: Raster | None = None, data: DatasetReader | None = None) -> None:
    """A cache fills whatever room it has, so it gets only what the open files need.

    `raster` has opened `data`, or else has closed its file.
    """
    with _cache_lock:
        if raster is not None:
            _cache_needs.pop(raster, None)
            if data is not None and (need := _cache_need(data)) > _LEAST_CACHE_BYTES // 64:
                _cache_needs[raster] = need
        needed = sum(_cache_needs.values())
    if "GDAL_CACHEMAX" not in os.environ:
        rasterio.env.set_gdal_config("GDAL_CACHEMAX", min(max(needed, _LEAST_CACHE_BYTES), CACHE_BYTES))


def _cache_need(data: DatasetReader) -> int:
    """The bytes of the blocks under one window. A VRT does not show its files' blocks."""
    if data.driver == "VRT":
        return CACHE_BYTES
    rows, cols = (
        min(_WINDOW + block, size) for block, size in zip(data.block_shapes[0], data.shape, strict=True)
    )
    return int(rows * cols * data.count * np.dtype(data.dtypes[0]).itemsize)


@contextlib.contextmanager
def gdal_settings(**more: Any) -> Iterator[None]:
    """Surrounds the opening of any file: bounds GDAL's cache, and keeps it and PROJ off the network."""
    if offline():
        os.environ["PROJ_NETWORK"] = "OFF"
    size_cache()
    settings = {
        **OFF_THE_NETWORK,
        "GDAL_ERROR_ON_LIBJPEG_WARNING": True,  # else a cut-off JPEG is padded with grey
        "GDAL_PNG_WHOLE_IMAGE_OPTIM": False,  # that path does not notice a cut-off file
    }
    warnings.simplefilter("ignore", NotGeoreferencedWarning)  # catch_warnings() is not safe on threads
    with rasterio.Env(**settings, **more):
        yield


def open_dataset(path: Path, page: int | None = None, variable: str = "", **options: Any) -> DatasetReader:
    """`page` is one of a TIFF's, and `variable` one of a netCDF file's."""
    name, drivers = gdal_name(path), _SELF_CONTAINED if isinstance(path, Packed) else _DRIVERS
    name = name if page is None else f"GTIFF_DIR:{page}:{name}"
    if variable:
        name, drivers = f'NETCDF:"{name}":{variable}', ["netCDF"]
    if isinstance(path, Packed):
        _check_sidecars(path)
        # GDAL would leave a file of its own beside a .tar.gz, whenever it closes it.
        rasterio.env.set_gdal_config("CPL_VSIL_GZIP_WRITE_PROPERTIES", "NO")
    try:
        with gdal_settings(**{"GDAL_DISABLE_READDIR_ON_OPEN": "TRUE"} if _crowded(path.parent) else {}):
            data = DatasetReader(name, driver=drivers, **options)
    except RasterioError as error:
        ours = path.suffix.lower() in _SUFFIXES or first_bytes(path).startswith(SIGNATURES)
        raise (
            damaged(path, error) if ours or "not recognized" not in str(error) else not_read(path)
        ) from error
    if data.count:  # a window takes a block of every band
        check_size(str(path), data.height, data.width, data.count)
        size = np.dtype(data.dtypes[0].removesuffix("_int16")).itemsize
        check_held_whole(f"One block of {path}", math.prod(data.block_shapes[0]) * data.count * size)
    return data


@functools.lru_cache(64)
def _crowded(folder: Path) -> bool:
    """GDAL lists a folder for each file that it opens, only to give up after 1,000 names."""
    with contextlib.suppress(OSError), os.scandir(folder) as names:
        return any(itertools.islice(names, 1000, None))
    return False


def _check_sidecars(path: Path) -> None:
    """GDAL opens a mask or an overview in any format, and a VRT under such a name could lead anywhere."""
    for other in _sidecars(path.parent):
        if not first_bytes(other).startswith(SIGNATURES):
            raise UserError(f"{other} is not an image, and may point to other files. Remove it.")


@per_folder
def _sidecars(folder: Path) -> list[Path]:
    return [path for path in folder.iterdir() if path.suffix.lower() in (".msk", ".ovr") and path.is_file()]


def check_tiff_length(path: Path, data: DatasetReader) -> None:
    """Finds a cut-off file now, from its last block, and not an hour into a run."""
    rows, cols = data.block_shapes[-1]
    block = f"{(data.width - 1) // cols}_{(data.height - 1) // rows}"
    ends = [
        data.get_tag_item(f"BLOCK_{item}_{block}", "TIFF", bidx=data.count) for item in ("OFFSET", "SIZE")
    ]
    check_length(path, sum(int(part or 0) for part in ends))


def _virtual_tree(path: Path) -> ElementTree.Element:
    try:
        return ElementTree.parse(path).getroot()
    except ElementTree.ParseError as error:
        raise damaged(path, error) from error


def named_by_virtual(path: Path) -> list[tuple[str, bool]]:
    """The files in a VRT, and whether each is relative to it."""
    nodes = (x for x in _virtual_tree(path).iter() if x.tag.lower() in ("sourcefilename", "sourcedataset"))
    named = dict.fromkeys((node.text or "", node.get("relativeToVRT")) for node in nodes)
    return [(name, relative == "1" and "://" not in name) for name, relative in named]


def is_virtual(path: Path) -> bool:
    """GDAL knows a VRT under any name."""
    return b"<VRTDataset" in first_bytes(path, 1024)


def virtual_parts(path: Path, depth: int = 0) -> list[Path]:
    """The files behind a VRT, each checked as if the user had named it."""
    if not is_virtual(path):
        return []
    if isinstance(path, Packed):
        raise UserError(f"{path} is a VRT, which is not read from an archive. Unpack it.")
    if depth > 8:
        raise UserError(f"{path} refers to itself, or is nested too deeply. Convert it with gdal_translate.")
    parts = []
    raw = any(
        band.get("subClass") == "VRTRawRasterBand" for band in _virtual_tree(path).iter("VRTRasterBand")
    )
    for name, relative in named_by_virtual(path):
        part = find_source(path.parent / name if relative else name).path
        parts += [split(part)[0], *virtual_parts(part, depth + 1)]
        if not raw:
            open_dataset(part).close()
    return parts
