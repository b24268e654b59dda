"""Zip files of labels, unpacked with care."""

import contextlib
import stat
import tempfile
import zipfile
import zlib
from collections.abc import Collection, Iterator
from pathlib import Path, PurePosixPath

from msrs_jax.errors import UserError
from msrs_jax.io.limits import MAX_FOLDER_FILES, MAX_UNPACKED_BYTES
from msrs_jax.io.source import damaged, is_hidden

_FAULTS = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, UnicodeDecodeError)


def members(path: Path, limit: int = MAX_UNPACKED_BYTES) -> list[zipfile.ZipInfo]:
    """Its files, once all are checked from the index. None can unpack past its stated size."""
    try:
        with zipfile.ZipFile(path) as archive:
            listed = [member for member in archive.infolist() if not member.is_dir()]
    except _FAULTS as error:
        raise damaged(path, error) from error
    if len(listed) > MAX_FOLDER_FILES or (size := sum(member.file_size for member in listed)) > limit:
        found = (
            f"holds {len(listed):,} files" if len(listed) > MAX_FOLDER_FILES else f"unpacks to {size:,} bytes"
        )
        raise UserError(
            f"{path} {found}, and the limit is {MAX_FOLDER_FILES:,} files and {limit:,} bytes. "
            "Unpack it, and give the file of labels."
        )
    for member in listed:
        place = PurePosixPath(member.filename.replace("\\", "/"))
        if place.is_absolute() or ".." in place.parts or stat.S_ISLNK(member.external_attr >> 16):
            raise UserError(
                f"{path} holds {member.filename!r}, which points outside it. Pack the labels afresh."
            )
        if member.flag_bits & 1:
            raise UserError(f"{path} needs a password. Unpack it, and give the file of labels.")
    return listed


@contextlib.contextmanager
def unpacked(path: Path, suffixes: Collection[str]) -> Iterator[Path]:
    """A temporary folder with the members that have these endings. Errors name the archive in its place."""
    listed = members(path)
    with tempfile.TemporaryDirectory() as folder:
        try:
            with zipfile.ZipFile(path) as archive:
                for member in listed:
                    member.filename = _name(member)
                    if Path(member.filename).suffix.lower() in suffixes and not is_hidden(
                        Path(member.filename)
                    ):
                        archive.extract(member, folder)
        except _FAULTS as error:
            raise damaged(path, error) from error
        try:
            yield Path(folder)
        except UserError as error:
            raise UserError(str(error).replace(folder, str(path))) from error


def _name(member: zipfile.ZipInfo) -> str:
    """macOS writes UTF-8 names without saying so, and a file's name may be a class's."""
    name = member.filename.replace("\\", "/")
    with contextlib.suppress(UnicodeError):
        return name if member.flag_bits & 0x800 else name.encode("cp437").decode("utf-8")
    return name
