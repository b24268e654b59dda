"""sweep.json, which lists a sweep's combinations and their folders."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from pathlib import Path, PurePath
from typing import Any

from msrs_jax.errors import UserError
from msrs_jax.formats import FORMAT_VERSION
from msrs_jax.io.atomic import write_json
from msrs_jax.run.folder import read_json
from msrs_jax.sweeps.axes import Axis
from msrs_jax.sweeps.grid import CONFIG, Combination, shown

NAME = "sweep.json"
_FOLDER = re.compile(r"[a-z0-9][a-z0-9._-]*")
_LONGEST_PART, _LONGEST_NAME = 40, 120

Entry = dict[str, Any]


def begun(workdir: Path, axes: Sequence[Axis]) -> list[Entry]:
    """The combinations that have a run in this folder."""
    if not (path := workdir / NAME).exists():
        if taken := [name for name in ("config.json", "metrics.json") if (workdir / name).exists()]:
            raise UserError(
                f"{workdir} holds {taken[0]}, and is not a sweep's folder. Choose another --workdir."
            )
        return []
    stored = read_json(path, "axes", "combinations")
    if not (isinstance(listed := stored["combinations"], list) and all(map(_is_entry, listed))):
        raise UserError(f"{path} is damaged, or was not written by msrs_jax. Choose another --workdir.")
    entries = [
        {"test": ""} | entry for entry in listed if any((workdir / entry["folder"]).glob("run_*/config.json"))
    ]
    if any(entry["values"].keys() != {axis.name for axis in axes} for entry in entries):
        raise UserError(
            f"{workdir} holds a sweep over {' and '.join(entries[0]['values'])}. Values can be added to that."
            " To sweep something else, choose another --workdir."
        )
    return entries


def _is_entry(entry: Any) -> bool:
    kinds = {"folder": str, "label": str, "values": dict, "split": dict}
    whole = isinstance(entry, dict) and all(isinstance(entry.get(key), kind) for key, kind in kinds.items())
    return whole and "ground" in entry["split"] and bool(_FOLDER.fullmatch(entry["folder"]))


def new_folder(combination: Combination, axes: Sequence[Axis], taken: Collection[str]) -> str:
    """Such as hfse-true_train-0.05, which is safe on any file system and in any shell."""
    parts = []
    for axis in axes:
        value = combination.values[axis.name]
        text = PurePath(value).name if isinstance(value, str) and not axis.named else shown(value)
        bare = axis.name == CONFIG or (axis.named and isinstance(value, str))
        parts.append(_plain(text if bare else f"{axis.name.rpartition('.')[2]}-{text}"))
    name = "_".join(parts)[:_LONGEST_NAME].rstrip("._-")
    if re.fullmatch(r"run_\d+|final|.*\.(json|html|csv)", name):  # which would pass for something else
        name += "-1"
    return next(x for n in range(1, len(taken) + 2) if (x := name + f"-{n}" * (n > 1)) not in taken)


def _plain(text: str) -> str:
    unaccented = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode().lower()
    return re.sub(r"[^a-z0-9._]+", "-", unaccented)[:_LONGEST_PART].strip("._-") or "variant"


def entry(combination: Combination, folder: str, room: dict[str, Any], test: str) -> Entry:
    facts = {key: getattr(combination, key) for key in ("label", "values", "keys")}
    paper = {"paper": combination.paper} if combination.paper else {}
    return {"folder": folder, **facts, "runs": combination.config.runs, **paper, "split": room, "test": test}


def write(workdir: Path, axes: Sequence[Axis], entries: Sequence[Entry]) -> None:
    names = [axis.name for axis in axes]
    write_json(workdir / NAME, {"format_version": FORMAT_VERSION, "axes": names, "combinations": entries})
