"""Inputs in a bucket. Each is copied with the files that its reader would look for beside it.

The readers are imported only when something is in a bucket, since they take a second to load.
"""

import fnmatch
import posixpath
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from msrs_jax.errors import UserError
from msrs_jax.io.buckets import ADDRESS, Bucket, copy_of, is_address, is_copied, parse
from msrs_jax.io.packed import ENDING
from msrs_jax.io.source import first_bytes, place_at

_DEEPEST = 8  # VRTs within VRTs


def local_input(given: Any, *, may_list: bool = False) -> Any:
    """An input as the commands take it, with its addresses replaced by up-to-date copies.

    With `may_list`, a CSV is a list of scenes, and what it names is fetched too.
    """
    if not isinstance(given, str | Path):
        return given
    pieces = re.split(rf",(?=\s*{ADDRESS})", text := str(given))
    if addresses := list(filter(is_address, pieces)):
        _fetch(addresses)
        given = ",".join(str(copy_of(piece)) if is_address(piece) else piece for piece in pieces)
    table = may_list and text.lower().endswith((".csv", ".tsv")) and place_at(given)
    if table and table.is_file():
        from msrs_jax.datasets.scene_lists import MAX_LIST_BYTES, listed_cells

        if addresses or b"gs:/" in first_bytes(table, MAX_LIST_BYTES).replace(b"\0", b""):
            named = (name if is_address(name) else _beside(text, name) for name in listed_cells(table))
            _fetch(filter(is_address, named), needed=False)  # its reader names the lines that lack a file
    return given


def _beside(address: str, name: str) -> str:
    """Where a relative path in that file leads."""
    return posixpath.normpath(posixpath.join(posixpath.dirname(address), name.replace("\\", "/")))


def _fetch(addresses: Iterable[str], needed: bool = True, depth: int = 0) -> None:
    from msrs_jax.io.rasters.gdal_files import is_virtual, named_by_virtual

    by_bucket: dict[str, list[str]] = {}
    for name, key in map(parse, addresses):
        by_bucket.setdefault(name, []).append(key)
    for name, given in by_bucket.items():
        with Bucket(f"gs://{name}/{given[0]}") as bucket:
            found = {key: list(filter(is_copied, _keys_of(bucket, key))) for key in given}
            if needed and (missing := [key for key in given if not found[key]]):
                raise UserError(
                    f"gs://{name}/{missing[0]}: no such file or folder. Check the address, and that this"
                    " machine may list the bucket."
                )
            keys = {key for keys in found.values() for key in keys}
            keys |= {key for folder in set(map(posixpath.dirname, keys)) for key in _metadata(bucket, folder)}
            bucket.fetch(keys)
        virtual = [key for key in keys if depth < _DEEPEST and is_virtual(bucket.root / key)]
        parts = [
            _beside(f"gs://{name}/{key}", part)
            for key in virtual
            for part, relative in named_by_virtual(bucket.root / key)
            if relative
        ]
        _fetch((x for x in parts if is_address(x) and parse(x)[1] not in keys), False, depth + 1)


def _under(bucket: Bucket, folder: str) -> list[str]:
    return bucket.keys(f"{folder}/".lstrip("/"))


def _keys_of(bucket: Bucket, given: str) -> list[str]:
    """`given` may go on after a name: with a variable, a layer, an archive's member or a local file."""
    from msrs_jax.io.rasters.product_metadata import NAME

    ends = [found.start() for found in re.finditer("[:,]", given)] + [x.end() for x in ENDING.finditer(given)]
    for key in (given[:end] for end in sorted({len(given), *ends}, reverse=True)):
        if inside := _under(bucket, key):
            return inside
        near = _under(bucket, posixpath.dirname(re.split(r"[*?[]", key)[0]))
        if key not in bucket.keys(key):
            files = [file for file in fnmatch.filter(near, key) if file.count("/") == key.count("/")]
        elif NAME.fullmatch(name := posixpath.basename(key)):  # it stands for its whole product
            files = bucket.keys(key.removesuffix(name) + name[: max(0, name.upper().rfind("MTL."))])
        else:
            files = [key]
        if files:  # with their headers, projections, legends and the like
            stems = {posixpath.splitext(file)[0] for file in files}
            return [x for stem in stems for x in bucket.keys(stem) if x == stem or x.startswith(f"{stem}.")]
    return []


def _metadata(bucket: Bucket, folder: str) -> list[str]:
    """The files from which bands in that folder take their scales."""
    from msrs_jax.io.rasters.product_metadata import NAME, ON_AWS
    from msrs_jax.io.rasters.products import in_product

    names = {
        posixpath.basename(key): key for key in _under(bucket, folder) if posixpath.dirname(key) == folder
    }
    found = [names[x] for x in names if NAME.fullmatch(x) or (ON_AWS in names and x.endswith(".json"))]
    while folder and in_product(bucket.root / folder) and not folder.upper().endswith(".SAFE"):
        folder = posixpath.dirname(folder)
        found += bucket.keys(posixpath.join(folder, "MTD_MSIL"))
    return list(filter(is_copied, found))
