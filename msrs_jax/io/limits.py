"""Sizes past which a file is refused from its header alone. docs/inputs.md gives the reasons."""

from msrs_jax.errors import UserError

MAX_BANDS = 4096
MAX_CLASSES = 1000
MAX_COLOURS = 256
MAX_SIDE = 1_000_000
MAX_LABEL_PIXELS = 1_000_000_000  # labels are held in memory, at two bytes a pixel
MAX_BYTES_AT_ONCE = 4 << 30  # for formats that cannot be read a window at a time
MAX_TEXT_BYTES = 512 << 20
MAX_TABLE_BYTES = 8 << 20
MAX_POINT_TABLE_BYTES = 64 << 20
MAX_XML_BYTES = 128 << 20
MAX_UNPACKED_BYTES = 2 << 30
MAX_FOLDER_FILES = 10_000  # in a folder, a pattern or an archive
MAX_SCENE_FILES = 500  # each stays open, and a process may often hold only 1,024


def check_size(name: str, rows: int, cols: int, bands: int) -> None:
    if min(rows, cols, bands) < 1:
        raise UserError(f"{name} is empty: {rows} rows, {cols} columns, {bands} bands. Export it again.")
    if bands > MAX_BANDS:
        raise UserError(
            f"{name} claims {bands:,} bands, and the limit is {MAX_BANDS:,}. Check its header, or keep "
            "fewer bands."
        )
    if max(rows, cols) > MAX_SIDE:
        raise UserError(
            f"{name} claims {rows:,} x {cols:,} pixels, and the limit is {MAX_SIDE:,} a side. Check its "
            "header, or cut it into parts."
        )


def check_held_whole(name: str, size: int) -> None:
    if size > MAX_BYTES_AT_ONCE:
        raise UserError(
            f"{name} would need {size / 2**30:,.1f} GiB in memory at once, and the limit is "
            f"{MAX_BYTES_AT_ONCE >> 30} GiB. Save it as a tiled GeoTIFF, ENVI, .npy or .mat v7.3 file, "
            "which are read a window at a time."
        )


def check_label_pixels(name: str, rows: int, cols: int) -> None:
    if rows * cols > MAX_LABEL_PIXELS:
        raise UserError(
            f"{name} has {rows:,} x {cols:,} pixels, and labels can be held for {MAX_LABEL_PIXELS:,}. "
            "Cut it down to the labelled area; a scene of any size can still be mapped."
        )
