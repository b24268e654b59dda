"""One image from a list of files, a pattern or a folder."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from msrs_jax.errors import UserError, some
from msrs_jax.io.limits import MAX_SCENE_FILES
from msrs_jax.io.rasters import products
from msrs_jax.io.rasters.align import Placement
from msrs_jax.io.rasters.bands import SENSORS, band_code, with_common_names
from msrs_jax.io.rasters.mosaic import Mosaic, side_by_side
from msrs_jax.io.rasters.product_metadata import NAME, Metadata, read_metadata, sensor_in_name
from msrs_jax.io.rasters.raster import Raster
from msrs_jax.io.rasters.stack import Stack, finest
from msrs_jax.io.rasters.views import Filled
from msrs_jax.io.source import Source, check_file, find_source, first_bytes, folder_at, matching_files

log = logging.getLogger(__name__)
Opener = Callable[[Source], Raster]


def gathered(text: str, open_file: Opener, zero_is_fill: bool) -> Raster | None:
    """The scene in a folder, beside a product's metadata file, or in a pattern's files; else None."""
    folder, scene = folder_at(text), ""
    if not folder and NAME.fullmatch(Path(text).name) and "*" not in text:
        path = find_source(text).path
        folder, scene = path.parent, path.name.upper().rpartition("MTL.")[0]
    files = products.files_in(folder) if folder else matching_files(text)
    files = [file for file in files if file.name.upper().startswith(scene)]
    if not folder and not files:
        return None
    if not folder and len(files) == 1:
        check_file(files[0])
        return open_file(Source(files[0]))
    images = products.images_among(files)
    if bands := products.bands_among(images, text):
        return _product(text, bands, files, open_file, zero_is_fill)
    images = products.tiles_among(images) or images
    parts = _opened(text, images, open_file)
    if len(parts) > 1 and side_by_side(parts):
        scene_image = _mosaic(parts, text)
    elif len(parts) == 1:
        scene_image = parts[0]
    elif parts and not folder and all(part.bands == 1 for part in parts):
        log.info("%s: stacked as bands, in this order: %s.", text, ", ".join(image.name for image in images))
        scene_image = Stack(parts, finest(parts))
    else:
        held = (
            f"images ({some([image.name for image in images])})" if images else "no GeoTIFF or JPEG 2000 file"
        )
        raise UserError(
            f"{text} is {'a folder' if folder else 'a pattern'} with {held}, and neither bands with "
            "names such as B02 nor tiles of one scene. Name a file, or list the bands' files with commas."
        )
    _name_left_out(text, files, scene_image)
    return scene_image


def listed(parts: Sequence[Raster], as_stored: bool, zero_is_fill: bool) -> Raster:
    """Files that the user has put in order."""
    if as_stored and not _apart(parts):
        return Stack(parts)
    files = [products.band_file(part.paths[0]) if part.bands == 1 else None for part in parts]
    if len({file.order for file in files if file}) < 2 and side_by_side(parts, most=0.25):
        return _mosaic(parts, f"the mosaic of {len(parts)} files from {parts[0].name}")
    if len({part.paths[0] for part in parts}) < len(parts):  # variables of one file
        return Stack(parts, finest(parts))
    named = [with_product_scale(part, zero_is_fill) for part in parts]
    return Stack(named, finest(named))


def with_product_scale(part: Raster, zero_is_fill: bool = True) -> Raster:
    """A file that is named as a band, with that name and what its product's metadata says of it."""
    file = products.band_file(part.paths[0]) if part.bands == 1 and part.paths else None
    return _named(part, file, _metadata_for(file), zero_is_fill) if file else part


def _apart(parts: Sequence[Raster]) -> bool:
    """Whether some file has no ground in common with the first, so that they cannot be stacked."""
    first = parts[0].grid
    return side_by_side(parts) and any(Placement(p.grid, first, p.name).overlap() < 1e-12 for p in parts)


def _mosaic(parts: Sequence[Raster], name: str) -> Raster:
    mosaic = Mosaic(parts, name)
    log.info("Joined %d tiles into a mosaic of %s pixels.", len(parts), mosaic.grid)
    return mosaic


def _product(
    name: str, bands: list[products.BandFile], files: Sequence[Path], open_file: Opener, zero_is_fill: bool
) -> Raster:
    metadata = _metadata_for(bands[0])
    sensor = (metadata and metadata.sensor) or sensor_in_name(bands[0].path.name)
    pan = [band for band in bands if SENSORS.get(sensor or "", {}).get(band_code(band.name) or "") == "pan"]
    pan += [band for band in bands if band.name.casefold() in ("pan", "panchromatic")]
    bands = [band for band in bands if band not in pan]
    parts = _opened(name, [band.path for band in bands], open_file)
    if several := [part.name for part in parts if part.bands > 1]:
        raise UserError(f"{several[0]} is named as one band but holds several. List the files with commas.")
    parts = [_named(part, band, metadata, zero_is_fill) for part, band in zip(parts, bands, strict=True)]
    stack = Stack(parts, finest(parts))
    stack.name, stack.paths = name, (*stack.paths, *([metadata.path] if metadata else []))
    log.info("%s: stacked %s, on a grid of %s.", name, ", ".join(band.name for band in bands), stack.grid)
    if metadata:
        fill = " 0 is nodata." * any(isinstance(part, Filled) for part in parts)
        log.info("%s is not a band: took the bands' scales from it.%s", metadata.path.name, fill)
    if pan:
        log.info("%s is the panchromatic band, for data.pan or --pan.", pan[0].path.name)
    _name_left_out(name, files, stack)
    return stack


def _opened(name: str, paths: Sequence[Path], open_file: Opener) -> list[Raster]:
    if len(paths) > MAX_SCENE_FILES:
        raise UserError(
            f"{name} holds {len(paths):,} images, and the limit for one scene is {MAX_SCENE_FILES}. "
            "Join them with gdalbuildvrt, and give the VRT."
        )
    for path in paths:
        check_file(path)
        head = first_bytes(path, 1024)
        if b"<VRTDataset" in head or b"DatasetHeader" in head:
            raise UserError(
                f"{path} is a VRT under an image's name, or the like, and points to other files. Remove it."
            )
    return [open_file(Source(path)) for path in paths]


def _metadata_for(band: products.BandFile) -> Metadata | None:
    """Landsat's lies beside its bands, under the same name. Sentinel-2's is at the top of the product."""
    folder = band.path.parent
    while products.in_product(folder) and not any(folder.glob("MTD_MSIL*.xml")):
        if folder.suffix.upper() == ".SAFE":
            break
        folder = folder.parent
    stem = band.path.name.upper()
    found = [*folder.glob("*MTL.*"), *folder.glob("*mtl.*"), *folder.glob("MTD_MSIL*.xml")]
    return read_metadata([path for path in found if stem.startswith(path.name.upper().rpartition("MTL.")[0])])


def _named(part: Raster, file: products.BandFile, metadata: Metadata | None, zero_is_fill: bool) -> Raster:
    band = replace(part.band_info[0], name=file.name, common=None)
    if metadata and not band.scaled and part.dtype.kind != "f":
        band = metadata.scaled(band, file.path)
    sensor = (metadata and metadata.sensor) or sensor_in_name(file.path.name)
    part.described = with_common_names([band], sensor) if sensor else (band,)
    fill = metadata and zero_is_fill and part.nodata is None and part.dtype.kind == "u"
    return Filled(part, 0) if fill else part


def _name_left_out(name: str, files: Sequence[Path], image: Raster) -> None:
    used = {path.absolute() for path in image.paths}
    if others := [file.name for file in files if file.absolute() not in used]:
        others.sort(key=lambda other: not other.lower().endswith(products.IMAGES))
        log.info("%s: left out %s.", name, some(others))
