"""Which files of a folder or a pattern make up a scene: a product's bands, or the tiles of an export."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from msrs_jax.errors import UserError, some
from msrs_jax.io.limits import MAX_FOLDER_FILES
from msrs_jax.io.rasters import product_metadata
from msrs_jax.io.rasters.bands import CODE, band_order, common_name
from msrs_jax.io.source import is_hidden, natural_order

IMAGES = (".tif", ".tiff", ".jp2", ".img")
_QUALITY = re.compile(
    r"(?<![a-z0-9])(b?qa\d*|msk|f?mask|scl|tci|aot|wvp|pvi|cld|snw|udm2?|gm|[sv][az]a|thumbnail|preview)(?![a-z0-9])",
    re.IGNORECASE,
)
_RESOLUTION = re.compile(r"[_.-]?(\d+)m(?![a-z])", re.IGNORECASE)
_TILE = re.compile(r"-\d{10}-\d{10}$|(?<![a-z])R\d+C\d+", re.IGNORECASE)  # Earth Engine; Maxar and Airbus
_INSIDE = re.compile(r"GRANULE|IMG_DATA|R\d\dm|.*\.SAFE", re.IGNORECASE)


@dataclass(frozen=True)
class BandFile:
    path: Path
    name: str  # as the file spells it
    scene: str  # the rest of its name, which the bands of one scene share
    metres: int  # 0 unless its name says

    @property
    def order(self) -> tuple[int, tuple[str | int, ...]]:
        return band_order(self.name)


def band_file(path: Path) -> BandFile | None:
    size = _RESOLUTION.search(path.stem)
    stem, metres = _RESOLUTION.sub("", path.stem), int(size[1]) if size else 0
    if codes := list(CODE.finditer(stem)):
        code = codes[-1]
        name = code[0] if "band" not in code[0].lower() else f"B{code[1].upper()}"
        return BandFile(path, name, stem[: code.start()] + stem[code.end() :], metres)
    word = re.split(r"[_.\- ]", stem)[-1]
    return BandFile(path, word, stem.removesuffix(word), metres) if common_name(word) else None


def in_product(folder: Path) -> bool:
    """Whether it is on the way from the top of a Sentinel-2 product to its bands."""
    return bool(_INSIDE.fullmatch(folder.name)) or folder.parent.name == "GRANULE"


def files_in(folder: Path) -> list[Path]:
    """Its own files, and those in the subfolders of a Sentinel-2 product."""
    found: list[Path] = []
    for parent, folders, names in os.walk(folder):
        folders[:] = [name for name in folders if in_product(Path(parent, name))]
        found += [path for name in names if not is_hidden(path := Path(parent, name))]
        if len(found) > MAX_FOLDER_FILES:
            raise UserError(
                f"{folder} holds more than {MAX_FOLDER_FILES:,} files, too many for a scene. Name the scene."
            )
    return sorted(found, key=lambda path: natural_order(str(path)))


def images_among(files: Sequence[Path]) -> list[Path]:
    return [path for path in files if path.suffix.lower() in IMAGES and path.is_file()]


def bands_among(images: Sequence[Path], name: str) -> list[BandFile]:
    """The finest file of each band, in band order; none unless at least two files are named as bands."""
    found = [band for band in map(band_file, images) if band]
    # A word that all the names share, as in mask_area_B2.tif, marks none of them as a quality band.
    found = [band for band in found if not _QUALITY.search(band.scene)] or found
    if len({band.order for band in found}) < 2:
        return []
    scenes = {band.scene: band.path.name for band in found}
    finest: dict[object, BandFile] = {}
    for band in sorted(found, key=lambda band: band.metres):
        kept = finest.setdefault(band.order, band)
        if kept is not band and kept.metres == band.metres:
            scenes = {"one": str(kept.path), "other": str(band.path)}
    if len(scenes) > 1:
        raise UserError(
            f"{name} holds bands of several scenes, such as {some(list(scenes.values())[:3])}. Give one "
            "scene's own folder, or a pattern with * that fits its files alone."
        )
    return sorted(finest.values(), key=lambda band: band.order)


def tiles_among(images: Sequence[Path]) -> list[Path]:
    """The files that are named as tiles of a single export."""
    tiles = [path for path in images if _TILE.search(path.stem)]
    return tiles if len({_TILE.sub("", path.stem) for path in tiles}) == 1 else []


def is_one_scene(path: str | Path) -> bool:
    """Whether a folder is a product, one scene's bands or one export's tiles. Goes by file names alone."""
    folder = Path(path).expanduser()
    try:
        files = files_in(folder) if folder.is_dir() else []
        images = images_among(files)
        if bands := bands_among(images, str(folder)):
            described = any(product_metadata.NAME.fullmatch(file.name) for file in files)
            others = [image for image in images if not band_file(image) and not _QUALITY.search(image.stem)]
            return described or len(others) <= len(bands)
    except UserError:
        return False
    return bool(tiles_among(images))
