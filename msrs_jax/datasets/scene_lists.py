"""Lists of scenes: a CSV, or folders whose files are paired by name."""

import logging
import os
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path, PurePath

from msrs_jax.config.schema import DataConfig
from msrs_jax.datasets.scene_folders import SPLITS, Found, Partners, scenes_in
from msrs_jax.errors import UserError, some
from msrs_jax.io.buckets import copy_of, is_address
from msrs_jax.io.packed import ENDING, split
from msrs_jax.io.rasters import products
from msrs_jax.io.source import place_at, scene_folder
from msrs_jax.io.tables import check_width, headers, split_rows, table_text

log = logging.getLogger(__name__)

MAX_SCENES, MAX_LIST_BYTES = 100_000, 32 << 20
_COLUMNS = {
    "image": ("image", "images", "scene", "ms"),
    "labels": ("labels", "label", "mask", "masks"),
    "pan": ("pan", "panchromatic"),
    "split": ("split", "splits", "set", "subset", "partition", "role"),
}


@dataclass(frozen=True)
class Entry:
    image: str
    labels: str | None = None
    pan: str | None = None
    split: str | None = None  # train, validation or test
    name: str = ""  # of its map: the image's stem, after those of its folders where stems repeat


def training_list(data: DataConfig) -> list[Entry] | None:
    """The scenes that a config names, or None if it names one."""
    if data.scenes is not None:
        return read_list(data.scenes, labelled=True)
    if data.image is None or not (holds_scenes(data.image) or (data.reader > 1 and _each_has_a_mask(data))):
        return None
    if data.labels is None or data.test_labels is not None:
        raise UserError(
            f"{data.image} is a folder of scenes. Set data.labels to a folder of masks or to one vector"
            " file. For a fixed test set, list the scenes in a CSV with a split column, as data.scenes."
        )
    return pair_folders(data.image, data.labels, data.pan, every_file=data.reader == 1)


def prediction_list(image: str, pan: str | None) -> list[Entry] | None:
    """The scenes that `predict` is given, or None if it is given one."""
    if Path(image).suffix.lower() not in (".csv", ".tsv"):
        return pair_folders(image, None, pan) if holds_scenes(image) else None
    if pan is not None:
        raise UserError(f"{image} is a list of scenes, so PAN images go in its column pan. Drop --pan.")
    return read_list(image, labelled=False)


def holds_scenes(path: str) -> bool:
    """Whether a path is a folder or an archive of separate scenes, and not of one scene's bands or tiles."""
    return scene_folder(path) is not None and not products.is_one_scene(path)


def _each_has_a_mask(data: DataConfig) -> bool:
    """Whether files that are named as one scene's bands or tiles are scenes after all."""
    folder = scene_folder(str(data.image))
    if not (folder and (masks := _partners(data.labels, folder, pan=False))):
        return False
    images = [
        file for file in products.rasters_among(products.listing(folder)[0]) if str(file) not in masks.files
    ]
    return len(images) > 1 and all(masks.own(Found(str(file), file.stem)) for file in images)


def read_list(path: str | Path, *, labelled: bool) -> list[Entry]:
    """The rows of a CSV, whose paths are relative to it."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise UserError(f"{path} is not a file. Give a CSV with the columns image and labels.")
    needed = {"image", "labels"} if labelled else {"image"}
    entries, faults = [], []
    for line, cells in named_columns(path, _COLUMNS, needed):
        if not labelled:
            cells.pop("split", "")
        if (role := cells.pop("split", "")) and role.casefold() not in SPLITS:
            faults.append(f"line {line}: the split {role!r} is not train, validation or test")
        files = {key: _beside(path, cell) for key, cell in cells.items() if cell}
        if not labelled and not files.get("labels"):  # they are listed only so that no map replaces them
            files.pop("labels", "")
        faults += [f"line {line} has no {key}" for key in sorted(needed - set(files))]
        faults += [f"line {line}: {cells[key]} is missing" for key, file in files.items() if not file]
        entries.append(Entry(**{"image": "", **files}, split=SPLITS.get(role.casefold())))
    if faults:
        raise UserError(f"{path}: {some(faults)}. Paths are relative to the list's own folder.")
    return _named(entries, path)


def listed_cells(path: Path) -> set[str]:
    """All that may be a path in a list of scenes."""
    rows = named_columns(path, _COLUMNS, {"image"})
    cells = [cell for _, row in rows for key, cell in row.items() if cell and key != "split"]
    return {name.strip() for cell in cells for name in cell.split(",") if name.strip()}


def named_columns(
    path: Path, titles_of: dict[str, tuple[str, ...]], needed: set[str]
) -> list[tuple[int, dict[str, str]]]:
    """The rows under the header, with their line numbers, by whichever separator gives one."""
    text, readings = table_text(path, MAX_LIST_BYTES), []
    for separator in ",;\t|":
        rows = split_rows(path, text, separator, False, lambda cell: cell.strip(" \t\xa0\u200b\ufeff"))
        for header, body in headers(rows):
            titles = [re.sub(r"[\W_]|(?<=.)(path|file|filename)$", "", cell.casefold()) for cell in header]
            columns = {
                key: titles.index(s) for key, names in titles_of.items() for s in names[::-1] if s in titles
            }
            if needed <= set(columns):
                readings.append((columns, header, body))
                break
    if not readings:
        raise UserError(
            f"{path} has no header that names its columns. Start it with {','.join(sorted(needed))}"
        )
    columns, header, rows = max(readings, key=lambda reading: len(reading[0]))
    check_width(path, header, rows)
    return [(line, {key: row[at] for key, at in columns.items() if at < len(row)}) for line, row in rows]


def _beside(table: Path, cell: str) -> str:
    """A cell as the commands take a path, or "" if a file is missing. It may list band files."""

    def find(name: str) -> str:
        spellings = (name, name.replace("\\", "/"))
        for spelling in (unicodedata.normalize(form, s) for s in spellings for form in ("NFC", "NFD")):
            path = str(copy_of(spelling) if is_address(name) else table.parent / Path(spelling).expanduser())
            if place_at(path) or (":" in spelling and place_at(path.rpartition(":")[0])):
                return path
        return ""

    parts = [find(part.strip()) for part in cell.split(",")]
    return find(cell) or (",".join(parts) if all(parts) else "")


def pair_folders(
    images: str | Path, labels: str | None, pan: str | None, every_file: bool = False
) -> list[Entry]:
    """A folder's scenes, each with the files of its name in the other folders. `labels` may be one file.

    With `every_file`, no image is taken for a band or a side file.
    """
    if (folder := scene_folder(images)) is None:
        raise UserError(f"{images} is not a folder. Give a folder of scenes, or list them in a CSV.")
    masks, pans = _partners(labels, folder, pan=False), _partners(pan, folder, pan=True)
    if pan is not None and pans is None:
        raise UserError(
            f"{pan} is not a folder, and the images are one. Give a folder, or list all in a CSV."
        )
    scenes = scenes_in(folder, masks, pans, every_file)
    if not scenes:
        raise UserError(
            f"{folder} holds no images that can be read from it ({', '.join(products.RASTERS)}), nor do its "
            "subfolders. Check the path; unpack an archive that holds another format."
        )
    paired = (
        side.paired(scenes) if side else [given] * len(scenes)
        for side, given in ((masks, labels), (pans, pan))
    )
    entries = [
        Entry(scene.text, mask, fine, scene.split, scene.name)
        for scene, mask, fine in zip(scenes, *paired, strict=True)
    ]
    if alone := {e.image for e in entries if (labels and not e.labels) or (pan and not e.pan)}:
        log.warning("Left out the %d images under the test folder, which have no partners.", len(alone))
    return _named([entry for entry in entries if entry.image not in alone], folder)


def _partners(text: str | None, images: Path, pan: bool) -> Partners | None:
    folder = scene_folder(text) if text else None
    zipped_shapes = folder and not pan and split(folder)[1] == "" and folder != images
    return Partners(folder, images, pan) if folder and not zipped_shapes else None


def _stem(path: PurePath) -> str:
    folder, _, scene = str(path).rpartition(":")
    if folder and scene_folder(folder):
        return scene
    return ENDING.sub("", path.name) if ENDING.search(path.name) else path.stem


def _named(entries: list[Entry], origin: Path) -> list[Entry]:
    if not 0 < len(entries) <= MAX_SCENES:
        raise UserError(f"{origin} holds {len(entries):,} images. It needs from 1 to {MAX_SCENES:,}.")
    if twice := [image for image, n in Counter(os.path.realpath(e.image) for e in entries).items() if n > 1]:
        raise UserError(f"{origin} lists images more than once: {some(twice)}. Keep one row for each.")
    paths = [PurePath(e.image if place_at(e.image) else e.image.split(",")[0]) for e in entries]
    stems = [e.name or _stem(path) for e, path in zip(entries, paths, strict=True)]
    names = stems
    for depth in range(2, 6):
        counts = Counter(name.casefold() for name in names)
        names = [
            "_".join([*(ENDING.sub("", part) for part in path.parts[-depth:-1]), own]).lstrip("/.")
            if counts[name.casefold()] > 1
            else name
            for name, own, path in zip(names, stems, paths, strict=True)
        ]
    if same := [name for name, n in Counter(name.casefold() for name in names).items() if n > 1]:
        raise UserError(
            f"{origin} has several images whose maps would share a name: {some(same)}. Rename them."
        )
    return [replace(entry, name=name) for entry, name in zip(entries, names, strict=True)]
