"""From what a user typed to files on disk, with the checks that every format shares."""

import codecs
import logging
import re
from dataclasses import dataclass, replace
from pathlib import Path

from msrs_jax.errors import UserError

log = logging.getLogger(__name__)
LAYOUTS = ("bands-first", "bands-last")
_REMOTE = re.compile(r"[a-z][a-z0-9+.-]+://|/vsi[a-z0-9_]+[/?]", re.IGNORECASE)
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@dataclass(frozen=True)
class Source:
    """FILE[:PART][:LAYOUT], where a part is a variable or a layer."""

    path: Path
    part: str | None = None
    layout: str | None = None

    @property
    def suffix(self) -> str:
        return self.path.suffix.lower()

    def __str__(self) -> str:
        return f"{self.path}:{self.part}" if self.part else str(self.path)


def find_sources(text: str | Path) -> list[Source]:
    """The files in `a.tif,b.tif`. A name that exists is never split, whatever it holds."""
    pieces, sources = str(text).split(","), []
    while pieces:
        for end in range(len(pieces), 0, -1):
            source = _existing(",".join(pieces[:end]))
            if source and (end == 1 or not source.part):
                break
        else:
            raise UserError(f"{pieces[0].strip() or repr(str(text))}: no such file. Check the path.")
        check_file(source.path)
        sources.append(source)
        pieces = pieces[end:]
    return sources


def find_source(text: str | Path) -> Source:
    first, *others = find_sources(text)
    if others:
        raise UserError(f"{text} lists {len(others) + 1} files where one is expected. Give a single file.")
    return first


def refuse_remote(text: str) -> None:
    if _REMOTE.match(text.strip()):
        raise UserError(
            f"{text} is not a file on disk, and only those are read. Download or unpack it first."
        )


def _existing(text: str) -> Source | None:
    refuse_remote(text)
    for name in (text, text.strip()):
        if name and (path := _on_disk(name)):
            return Source(path)
    head, _, tail = text.strip().rpartition(":")
    if tail in LAYOUTS and (source := _existing(head)):
        return replace(source, layout=tail)
    if head and (path := _on_disk(head)):
        return Source(path, tail or None)
    return None


def _on_disk(name: str) -> Path | None:
    try:
        return next((path for path in (Path(name), Path(name).expanduser()) if path.exists()), None)
    except (OSError, RuntimeError):  # a long list of files is too long for one name; ~nobody
        return None


def first_bytes(path: Path, count: int = 512) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(count)
    except OSError as error:
        raise UserError(f"Cannot read {path}: {error.strerror}. Check the file's permissions.") from error


def check_file(path: Path) -> None:
    """Refuses what a failed download leaves in place of a file."""
    if not path.is_file():
        raise UserError(f"{path} is {'a folder' if path.is_dir() else 'not a regular file'}. Name a file.")
    head, size = first_bytes(path), path.stat().st_size
    if not head:
        raise UserError(f"{path} is empty (0 bytes). Download or copy it again.")
    if head.startswith(b"version https://git-lfs"):
        real = re.search(rb"size (\d+)", head)
        of = f" to a file of {int(real[1]):,} bytes" if real else ""
        raise UserError(f"{path} is a Git LFS pointer of {size:,} bytes{of}. Fetch it with `git lfs pull`.")
    if re.match(rb"(\xef\xbb\xbf)?\s*(<\?xml[^>]*>\s*)?<(!doctype html|html|head|body)", head, re.IGNORECASE):
        raise UserError(
            f"{path} is an HTML page of {size:,} bytes, as a refused download leaves. Download it again, "
            "in a browser if need be."
        )


def check_length(path: Path, needed: int) -> None:
    if (size := path.stat().st_size) < needed:
        raise UserError(
            f"{path} is cut off: it has {size:,} bytes, and its header calls for {needed:,}. "
            "Download or copy it again."
        )


def damaged(path: Path | str, error: BaseException) -> UserError:
    while error.__cause__:
        error = error.__cause__
    return UserError(
        f"Cannot read {path} ({Path(path).stat().st_size:,} bytes): it is cut off, damaged or in a format "
        f"that is not supported ({str(error).strip().rstrip('.')}). Copy or export it again."
    )


def read_text(path: Path, limit: int) -> str:
    """A text file as editors and spreadsheets save it: UTF-8, UTF-16, UTF-32 or Western Windows text."""
    if (size := path.stat().st_size) > limit:
        raise UserError(
            f"{path} has {size:,} bytes, and the limit is {limit:,}. Check that it is the right file."
        )
    raw = first_bytes(path, size)
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS.items() if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        return raw.decode(encoding).lstrip("\ufeff").rstrip("\x1a\0")
    except UnicodeDecodeError as error:
        line, start = raw.count(b"\n", 0, error.start) + 1, error.start
    text = raw.decode("cp1252", errors="replace")
    # Western text has accents here and there; other scripts come out as runs of them, or as symbols.
    if encoding != "utf-8" or re.search(r"[^\x00-\x7f]{3}|[^\x00-\x7fÀ-ÿŒœ€–—‘’“”«»°²³µ\xa0]", text):
        raise UserError(f"{path}, line {line}: the text's encoding cannot be told. Save the file as UTF-8.")
    sample = text[max(start - 15, 0) : start + 15]
    log.warning(
        "%s is not UTF-8; read as Windows-1252 (line %d: %r). If wrong, save it as UTF-8.", path, line, sample
    )
    return text
