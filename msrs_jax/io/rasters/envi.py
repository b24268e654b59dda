"""What GDAL's ENVI driver leaves undone: finding the data file, checking its length, and bad bands."""

import logging
import re
from pathlib import Path

from msrs_jax.errors import UserError
from msrs_jax.io.limits import MAX_TABLE_BYTES, check_size
from msrs_jax.io.source import check_file, check_length, first_bytes

log = logging.getLogger(__name__)
_DATA_SUFFIXES = ("", ".img", ".dat", ".bsq", ".bil", ".bip", ".raw", ".bin", ".envi", ".cube", ".rfl")
_VALUE_BYTES = {1: 1, 2: 2, 3: 4, 4: 4, 5: 8, 6: 8, 9: 16, 12: 2, 13: 4, 14: 8, 15: 8}
_ENTRY = re.compile(r"^[ \t]*([^;=\n][^=\n]*?)[ \t]*=[ \t]*(\{[^}]*\}|.*)", re.MULTILINE)
Header = dict[str, str]


def data_file(header: Path) -> Path:
    beside = [path for path in header.parent.iterdir() if path.is_file()]
    found = sorted(
        path
        for path in beside
        if path.name.startswith(header.stem) and path.name[len(header.stem) :].lower() in _DATA_SUFFIXES
    )
    if len(found) != 1:
        seen = (
            f"could describe {' or '.join(p.name for p in found)}" if found else "has no data file beside it"
        )
        raise UserError(f"The header {header} {seen}. Give the path of the data file.")
    check_file(found[0])
    return found[0]


def read_header(data: Path) -> Header:
    """The entries of the ENVI header beside `data`, checked against it; none if there is no such header."""
    names = [stem + suffix for stem in (data.name, data.stem) for suffix in (".hdr", ".HDR")]
    path = next((data.with_name(name) for name in names if data.with_name(name).is_file()), None)
    if path is None:
        return {}
    text = first_bytes(path, MAX_TABLE_BYTES).decode("utf-8-sig", errors="replace")
    if not text.lstrip().startswith("ENVI"):
        return {}
    text = "\n".join(line for line in text.splitlines() if not line.lstrip().startswith(";"))
    entries = {key.lower().strip(): value.strip("{} \t\n") for key, value in _ENTRY.findall(text)}
    header = {key: value for key, value in entries.items() if value}
    try:
        rows, cols, bands = (int(header[key]) for key in ("lines", "samples", "bands"))
        size, offset = _VALUE_BYTES[int(header["data type"])], int(header.get("header offset", 0))
    except (KeyError, ValueError) as error:
        raise UserError(
            f"{path} needs valid numbers for samples, lines, bands and data type (the trouble is {error}). "
            "Mend the header."
        ) from error
    check_size(str(path), rows, cols, bands)
    needed = offset + rows * cols * bands * size
    if header.get("file compression", "0") == "0":
        check_length(data, needed)
        if (length := data.stat().st_size) >= needed + cols * size:
            log.warning("%s has %d bytes, but its header describes only %d. Check it.", data, length, needed)
    if "byte order" not in header and size > 1:
        log.info("%s gives no byte order: read as little-endian.", path)
    return header


def items(header: Header, key: str) -> list[str]:
    return [item.strip() for item in header[key].strip(", \n").split(",")] if key in header else []


def reflectance_steps(header: Header) -> float:
    """The stored value that stands for a reflectance of 1."""
    text = header.get("reflectance scale factor", "")
    return (float(text) if re.fullmatch(r"\d+\.?\d*(e\+?0*\d)?", text) else 0) or 1.0


def good_bands(data: Path, header: Header, count: int) -> list[int]:
    """Band numbers, from 1, that the bad-band list keeps."""
    flags = items(header, "bbl") or ["1"] * count
    try:
        good = [band for band, flag in enumerate(flags, 1) if float(flag)]
    except ValueError:
        good = []
    if len(flags) != count or not good:
        raise UserError(
            f"The bad-band list (bbl) of {data} has {len(flags)} entries and keeps {len(good)} of {count} "
            "bands. It needs a 0 or 1 for each band, and at least one 1: mend or remove it."
        )
    if len(good) < count:
        log.info(
            "%s: dropped %d bad bands named in its header; %d remain.", data, count - len(good), len(good)
        )
    return good
