"""What kind of output of ours a file is, and whether it is as we wrote it.

A seal decides that. Earlier releases wrote none, so their files are judged by their form.
"""

import contextlib
import csv
import io
import itertools
import json
import re
import sqlite3
from enum import StrEnum
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import rasterio
from rasterio.errors import RasterioError
from rasterio.io import DatasetReader

from msrs_jax.errors import UserError
from msrs_jax.io import seals
from msrs_jax.io.atomic import json_text
from msrs_jax.io.classes import ClassTable, to_hex
from msrs_jax.io.legend import LEGEND, legend_xml
from msrs_jax.io.rasters.gdal import CLASS_TAG, COLOUR_TAG, gdal_settings
from msrs_jax.io.rasters.geotiff import TILE
from msrs_jax.io.source import first_bytes, parse_xml


class Kind(StrEnum):
    MAP = "class map"
    PROBABILITIES = "map of probabilities"
    CONFIDENCE = "map of confidence"
    POLYGONS = "file of polygons"
    CHIP_CLASSES = "table of chips' classes"
    CHIP_PROBABILITIES = "table of chips' probabilities"
    SCORES = "file of scores"
    REPORT = "report of doctor"
    PLAN = "plan"
    COMPARISON = "comparison of runs"
    NETWORK = "network export"
    DESCRIPTION = "description of an export"


Found = tuple[Kind | None, bool]  # None for a file that is not ours, and whether it is unchanged
_FOREIGN: Found = None, False
_TIFF = (b"II*\0", b"II+\0", b"MM\0*", b"MM\0+")
_COMPARISONS = (b"measure,", b"<!-- msrs compare", b"% msrs compare", b"<!DOCTYPE html><!-- msrs compare")
_TEXT_BYTES = 256 << 20
_KEYS = {  # those that tell the kind, and all others that an unsealed file can have
    Kind.SCORES: ("confusion oa_where_mapped matched_by", "oa aa kappa miou support unmapped classes"),
    Kind.REPORT: (
        "system processor versions variables passed",
        "devices warning memory kernels float32 checks",
    ),
    Kind.PLAN: ("checksum estimate device memory_bytes fits", ""),  # every plan has a seal
    Kind.DESCRIPTION: (
        "inputs output preprocessing network normalisers",
        "format platforms opset metadata options bands ratio precision classes full_precision cpu_bfloat16"
        " dropped_bands smoothing profile",
    ),
}
_STATISTICS = re.compile(r"STATISTICS_\w+|PyramidResamplingType|DataType|RepresentationType|LAYER_TYPE")


def identify(path: Path) -> Found:
    head = first_bytes(path, 1024)
    try:
        if head.startswith(_TIFF):
            return _raster(path, head)
        if head.startswith(b"SQLite format 3"):
            return _polygons(path)
        if head.startswith(b"\x08\x07\x12\x08msrs_jax") or (b"ML\xefR" in head and b"StableHLO" in head):
            return _network(path)
        if head.startswith(_COMPARISONS) and seals.beside(path).is_file():
            return Kind.COMPARISON, _matches_seal(path)
        if path.stat().st_size <= _TEXT_BYTES and head.startswith((b"{", b"file,")):
            return (_json if head.startswith(b"{") else _table)(path)
    except (
        RasterioError,
        sqlite3.Error,
        csv.Error,
        ValueError,
        TypeError,
        RecursionError,
        FileNotFoundError,
    ):
        pass
    return _FOREIGN


def holds_nothing_of_its_own(sidecar: Path, raster: Path) -> bool:
    """Whether a file beside a raster is only our legend, or what a GIS works out from the pixels."""
    head = first_bytes(sidecar, 1024)
    if sidecar.name.endswith(LEGEND):
        with contextlib.suppress(UserError, ValueError, KeyError, RasterioError):
            return _is_plain_legend(parse_xml(sidecar, _TEXT_BYTES), raster)
        return False
    if sidecar.suffix == ".dbf":  # its header has 32 bytes for each field
        starts = range(32, min(int.from_bytes(head[8:10], "little"), len(head)) - 1, 32)
        return [head[at : at + 11].split(b"\0")[0].lower() for at in starts] == [b"value", b"count"]
    return head.startswith(_TIFF) if sidecar.suffix == ".ovr" else len(head) < 32  # an encoding's name


def _open(path: Path) -> DatasetReader:
    with gdal_settings(GDAL_PAM_ENABLED=False, GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR"):
        return rasterio.open(path.absolute(), driver="GTiff")


def _raster(path: Path, head: bytes) -> Found:
    with _open(path) as data:
        if "MSRS_FORMAT_VERSION" not in data.tags() or data.descriptions == ("split",):
            return _FOREIGN
        kind = Kind.CONFIDENCE if data.descriptions == ("confidence",) else Kind.PROBABILITIES
        intact = seals.is_intact(path) if "MSRS_CHECKSUM" in data.tags() else _written_at_once(data, head)
        return kind if data.dtypes[0] == "float32" else Kind.MAP, bool(intact)


def _written_at_once(data: DatasetReader, head: bytes) -> bool:
    """Whether its tiles lie back to back up to its end. An edit moves or shortens one, or appends tags."""
    tiled = data.block_shapes[0] == (TILE, TILE) and data.profile.get("compress") == "deflate"
    if not tiled or b"KNOWN_INCOMPATIBLE_EDITION=YES" in head:
        return False
    spans = sorted(
        [int(data.get_tag_item(f"BLOCK_{x}_{col}_{row}", "TIFF", bidx=band) or 0) for x in ("OFFSET", "SIZE")]
        for band in data.indexes
        for (row, col), _ in data.block_windows(band)
    )
    margin = 4 * (b"BLOCK_LEADER" in head)  # on both sides of a cloud-optimised file's tiles
    if b"IFDS_BEFORE_DATA" in head or not data.overviews(1):  # else the overviews come last
        spans.append([Path(data.name).stat().st_size + margin, 0])
    return all(sum(before) + 2 * margin == after[0] for before, after in itertools.pairwise(spans))


def _is_plain_legend(root: ElementTree.Element, raster: Path) -> bool:
    def said(root: ElementTree.Element) -> set[tuple[str, ...]]:
        names = [(node.text or "") for node in root.iter("Category")]
        rows = [[cell.text or "" for cell in row] for row in root.iter("Row")]
        found = {("category", str(at), name.strip()) for at, name in enumerate(names) if name}
        return found | {tuple(cell.strip() for cell in (*row[:1], *row[2:])) for row in rows}  # but the count

    parts = {node.tag for parent in (root, *root.iter("PAMRasterBand")) for node in parent}
    known = {"PAMRasterBand", "CategoryNames", "GDALRasterAttributeTable", "Histograms", "Metadata"}
    if root.tag != "PAMDataset" or parts - known - {"Description"}:
        return False
    if not all(_STATISTICS.fullmatch(x.get("key", "")) for part in root.iter("Metadata") for x in part):
        return False
    if not said(root):
        return True
    if not raster.is_file() or not raster.stat().st_size:  # the legend of a map that has been deleted
        ours = ElementTree.fromstring(legend_xml(ClassTable.of([1]), [0]))
        return [node.text for node in root.iter("Name")] == [node.text for node in ours.iter("Name")]
    with _open(raster) as data:
        tags = data.tags(1)
        ids = [int(key.removeprefix(CLASS_TAG)) for key in tags if key.startswith(CLASS_TAG)]
        table = data.colormap(1) if data.dtypes[0][0] == "u" else {}
    colours = tuple(to_hex(table[i][:3]) if table else tags[f"{COLOUR_TAG}{i}"] for i in ids)
    classes = ClassTable(tuple(ids), tuple(tags[f"{CLASS_TAG}{i}"] for i in ids), colours)
    return said(root) <= said(ElementTree.fromstring(legend_xml(classes, [0] * len(ids))))


def _polygons(path: Path) -> Found:
    with contextlib.closing(sqlite3.connect(f"{path.resolve().as_uri()}?immutable=1", uri=True)) as database:
        fields = [row[1] for row in database.execute("PRAGMA table_info(classes)")]
        if fields[:6] != ["fid", "geom", "class_id", "class_name", "pixels", "hectares"]:
            return _FOREIGN
        if (intact := seals.database_is_intact(database)) is not None:
            return Kind.POLYGONS, intact
        tables = database.execute("SELECT name FROM sqlite_master WHERE type IN ('table', 'view')")
        others = [name for (name,) in tables if not re.match("gpkg_|rtree_classes_|sqlite_|classes$", name)]
        # A polygon that is deleted leaves a gap, and one that is drawn has no count of pixels.
        counts = "SELECT count(*), count(pixels), ifnull(max(seq), 0) FROM classes, sqlite_sequence"
        whole = not others and len(fields) == 6 and len(set(database.execute(counts).fetchone())) == 1
        named = _one_to_one(database.execute("SELECT DISTINCT class_id, class_name FROM classes"))
        return Kind.POLYGONS, whole and named


def _one_to_one(pairs: Any) -> bool:
    found = set(map(tuple, pairs))
    return all(len(set(column)) == len(found) for column in zip(*found, strict=True))


def _json(path: Path) -> Found:
    text = path.read_bytes().decode()
    value = json.loads(text)
    for kind, (telling, others) in _KEYS.items():
        if set(telling.split()) <= set(value):
            if (intact := seals.is_intact(path)) is not None:
                return kind, intact
            known = {"format_version", *telling.split(), *others.split()}
            return kind, set(value) <= known and json_text(value) == text
    return _FOREIGN


def _network(path: Path) -> Found:
    """Its seal is in its description."""
    description = path.with_name(f"{path.name}.json")
    if _json(description)[0] != Kind.DESCRIPTION:
        return _FOREIGN
    sealed = json.loads(description.read_bytes()).get("file_sha256")
    return Kind.NETWORK, sealed in (None, seals.of_file(path))


def _matches_seal(path: Path) -> bool:
    return first_bytes(seals.beside(path)).strip() == seals.of_file(path).encode()


def _table(path: Path) -> Found:
    text = path.read_bytes().decode()
    header, *rows = csv.reader(io.StringIO(text, newline=""))
    classes = header == ["file", "class_id", "class", "probability"]
    kind = Kind.CHIP_CLASSES if classes else Kind.CHIP_PROBABILITIES
    if seals.beside(path).is_file():
        return kind, _matches_seal(path)
    csv.writer(again := io.StringIO()).writerows([header, *rows])
    read = [row for row in rows if any(row[1:])]  # an unreadable chip has empty cells
    if again.getvalue() != text or not read or {len(row) for row in rows} != {len(header)}:
        return _FOREIGN
    if classes:
        return kind, _one_to_one(row[1:3] for row in read) and all(0 < float(row[3]) <= 1 for row in read)
    numbers = [cell for row in read for cell in row[1:]]
    if any(cell != repr(round(float(cell), 6)) for cell in numbers):  # such as a user's own table of 0 and 1
        return _FOREIGN
    return kind, all(abs(sum(map(float, row[1:])) - 1) < 1e-5 * len(row) for row in read)
