"""What one `--sweep` lists: the values of a key, or the variants of a named sweep."""

import difflib
import os
import re
import runpy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from msrs_jax.config.code import importing_from, user_code
from msrs_jax.config.loading import shipped_configs
from msrs_jax.errors import UserError

_FIGURES = ("oa", "aa", "kappa", "miou")
_VALUE = re.compile(r"\s*(?:\[([^\]]*)\]|\(([^)]*)\)|([^,]*?))\s*(,|$)")


@dataclass(frozen=True)
class Variant:
    """A table's column. `paper` has published figures in percent: {"indian_pines": {"oa": 99.1}}."""

    name: str | float  # a number gives a curve
    keys: Mapping[str, Any] = field(default_factory=dict)
    paper: Mapping[str, Mapping[str, float]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not (isinstance(self.name, str | int | float) and isinstance(self.keys, Mapping)):
            raise UserError(f"Variant({self.name!r}, ...) needs a name or a number, and then a dict of keys.")
        for figures in self.paper.values() if isinstance(self.paper, Mapping) else [None]:
            if not isinstance(figures, Mapping) or not all(
                key in _FIGURES and isinstance(x, int | float) and 1 < x <= 100 for key, x in figures.items()
            ):
                raise UserError(
                    f"{self.name} has paper={self.paper!r}, but needs any of {', '.join(_FIGURES)}"
                    ' in percent for each data.name, such as {"indian_pines": {"oa": 99.1}}.'
                )


@dataclass(frozen=True)
class Sweep:
    """`source` says where the variants' `paper` figures stand."""

    variants: Sequence[Variant]
    source: str = ""

    def __post_init__(self) -> None:
        if not (isinstance(self.variants, Sequence) and all(isinstance(x, Variant) for x in self.variants)):
            raise UserError("A Sweep takes a list of msrs_jax.sweeps.Variant.")


class Axis(NamedTuple):
    name: str  # a key, or a sweep's name
    sweep: Sweep
    named: bool


def shipped_sweeps() -> dict[str, Path]:
    folder = next(iter(shipped_configs().values())).parent / "sweeps"
    return {path.stem: path for path in sorted(folder.glob("[!_]*.py"))}


def axes_of(given: Iterable[Any]) -> list[Axis]:
    """Each is the text of a `--sweep`, a Sweep, or a dict of values by key or of Sweeps by name."""
    axes: list[Axis] = []
    for one in given:
        if isinstance(one, Sweep):
            axes.append(Axis("variant", one, True))
        elif isinstance(one, Mapping):
            axes += [Axis(key, x, True) if isinstance(x, Sweep) else _over(key, x) for key, x in one.items()]
        elif not isinstance(one, str | os.PathLike):
            raise UserError(
                f"A sweep is a name, a Sweep or a dict such as {{'split.train': [5, 10]}}, not {one!r}."
            )
        elif re.match(r"[\w. ]+=", str(one)):
            key, _, values = str(one).partition("=")
            axes.append(_over(key.strip().removeprefix("config."), values))
        else:
            axes.append(_load(Path(one).expanduser()))
    names = [axis.name for axis in axes]
    for axis in axes:
        if not axis.sweep.variants or names.count(axis.name) > 1:
            raise UserError(f"Sweep {axis.name} once, over one value or more: --sweep KEY=A,B")
    if not axes:
        raise UserError("Nothing is swept. Give a sweep's name, or a key's values.")
    return axes


def _over(key: str, values: Any) -> Axis:
    if isinstance(values, str):
        values = _split(key, values)
    if not isinstance(values, Iterable):
        raise UserError(f"The values of {key} must be a list, and not {values!r}.")
    return Axis(key, Sweep([Variant("", {key: value}) for value in values]), False)


def _split(key: str, text: str) -> list[str]:
    """At the commas, but for those of a value in brackets."""
    values = []
    for found in _VALUE.finditer(text):
        inside, bare = found[1] if found[2] is None else found[2], found[3]
        if bare and bare.startswith(("[", "(")) and not re.search(r"[\])]", bare):
            raise UserError(f"--sweep {key}={text}: a bracket is never closed.")
        if inside is not None or bare:
            values.append(bare or inside)
        if not found[4]:
            break
    return values


def _load(path: Path) -> Axis:
    if not path.is_file():
        shipped = shipped_sweeps()
        if path.stem not in shipped or path.parent not in (Path(), Path("configs/sweeps")):
            close = "".join(f" Did you mean {x}?" for x in difflib.get_close_matches(path.stem, shipped, 1))
            raise UserError(
                f"--sweep {path} is not KEY=A,B, a file or a shipped sweep.{close}"
                f" The shipped ones are: {', '.join(shipped)}."
            )
        path = shipped[path.stem]
    with user_code(f"The sweep {path} cannot be loaded"), importing_from(path.parent):
        sweep = runpy.run_path(str(path)).get("get_sweep", lambda: None)()
    if not isinstance(sweep, Sweep):
        raise UserError(f"{path} needs a get_sweep() that returns a msrs_jax.sweeps.Sweep.")
    return Axis(path.stem, sweep, True)
