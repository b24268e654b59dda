"""Every combination of some sweeps' values, as a checked config. No JAX."""

import itertools
import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from msrs_jax.config import Config, DataConfig, load_config, override
from msrs_jax.config.code import Named
from msrs_jax.config.loading import flatten
from msrs_jax.errors import UserError
from msrs_jax.run.blame import blaming
from msrs_jax.sweeps.axes import Axis, Variant

log = logging.getLogger(__name__)

CONFIG = "config"  # swept like a key
MOST_RUNS = 10_000
_FOR_ALL = {
    "seed": "A sweep's seeds are seed, seed + 1 and so on: set --config.runs",
    "runs": "All combinations have the same seeds: set --config.runs",
    "train.devices_per_run": "Set --config.train.devices_per_run",
}


@dataclass(frozen=True)
class Combination:
    label: str
    values: dict[str, Any]  # by axis
    keys: dict[str, Any]  # that those set
    config: Config
    paper: dict[str, Any]


def combinations(
    base: Config | str | Path | None, overrides: Mapping[str, Any], axes: Sequence[Axis]
) -> list[Combination]:
    """`overrides` hold for all, under what is swept. `base` is needed unless `config` is swept."""
    _check_keys(axes)
    count = math.prod(len(axis.sweep.variants) for axis in axes)
    base = base or first_config(axes)
    first = base if isinstance(base, Config) else load_config(base, _for_any_network(overrides))
    if count * first.runs > MOST_RUNS:
        raise UserError(
            f"The sweep has {count * first.runs:,} runs, and the limit is {MOST_RUNS:,}. Sweep less."
        )
    found: dict[str, Combination] = {}
    for variants in itertools.product(*(axis.sweep.variants for axis in axes)):
        keys = {key: value for variant in variants for key, value in variant.keys.items()}
        as_typed = [
            variant.name if axis.named else keys[axis.name]
            for axis, variant in zip(axes, variants, strict=True)
        ]
        with blaming(_label(axes, as_typed)):
            config = _config(base, first, {**overrides, **keys})
            config.check()
            if config.split.reuse and (sizes := keys.keys() & {"split.train", "split.val"}):
                raise UserError(f"split.reuse fixes the split's sizes, so {min(sizes)} cannot be swept.")
        typed = {key: _typed(config, key, value) for key, value in keys.items()}
        values = {
            axis.name: x if axis.named else typed[axis.name] for axis, x in zip(axes, as_typed, strict=True)
        }
        if (label := _label(axes, list(values.values()))) in found:
            raise UserError(f"The sweep has {label} twice. List each value once, and name variants apart.")
        found[label] = Combination(label, values, typed, config, _paper(config, axes, variants))
    if any(CONFIG in each.keys for each in found.values()):
        log.info(
            "The swept configs take the split, seed and runs of %s.", first.origin.shipped or "the first"
        )
    return list(found.values())


def first_config(axes: Sequence[Axis]) -> Any:
    for axis in axes:
        if CONFIG in axis.sweep.variants[0].keys:
            return axis.sweep.variants[0].keys[CONFIG]
    raise UserError("No config is given. Add --config FILE_OR_NAME, or --sweep config=A,B.")


def _check_keys(axes: Sequence[Axis]) -> None:
    setters: dict[str, str] = {}
    for axis in axes:
        for key in (key for variant in axis.sweep.variants for key in variant.keys):
            if key in _FOR_ALL:
                raise UserError(f"{key} cannot be swept. {_FOR_ALL[key]}.")
            if setters.setdefault(key, axis.name) != axis.name:
                raise UserError(f"The sweeps {setters[key]} and {axis.name} both set {key}. Drop one.")


def _for_any_network(keys: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in keys.items() if not key.startswith("model.")}


def _config(base: Config | str | Path, first: Config, keys: dict[str, Any]) -> Config:
    source = keys.pop(CONFIG, None)
    own = base if source is None else source
    own = own if isinstance(own, Config) else load_config(own)
    if source is not None:  # networks are compared on the same ground
        ours, theirs = flatten(first), flatten(own)
        taken = ("split.", *_FOR_ALL, *(() if _names_data(own.data) else ("data.",)))
        taken += tuple(_for_any_network(dict.fromkeys(first.origin.given)))  # what --config.KEY set for all
        keys = {key: x for key, x in ours.items() if key.startswith(taken) and x != theirs[key]} | keys
        if own.model.task != "pair":  # it meets the networks for pairs on the multispectral image alone
            keys.pop("data.pan", None)
    return override(own, keys)


def _names_data(data: DataConfig) -> bool:
    return bool(data.name or data.image or data.scenes)


def _typed(config: Config, key: str, given: Any) -> Any:
    """A value as the config holds it, in JSON. Code and configs go by the text that found them."""
    known = flatten(config)
    value = known.get("model.options", {}).get(key.removeprefix("model.options."), known.get(key, given))
    if isinstance(value, Config):
        return value.origin.shipped or value.model.network
    if isinstance(value, Named | Path):
        return str(given if isinstance(given, str | Path) else value)
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return list(value) if isinstance(value, tuple) else value


def shown(value: Any) -> str:
    """As it would be typed."""
    if isinstance(value, list | tuple):
        return f"[{','.join(map(shown, value))}]"
    if isinstance(value, Config):
        return value.model.network
    return str(value).lower() if value is None or isinstance(value, bool) else str(value)


def _label(axes: Sequence[Axis], values: Sequence[Any]) -> str:
    return ", ".join(
        shown(value)
        if axis.name == CONFIG or (axis.named and isinstance(value, str))
        else f"{axis.name}={shown(value)}"
        for axis, value in zip(axes, values, strict=True)
    )


def _paper(config: Config, axes: Sequence[Axis], variants: Sequence[Variant]) -> dict[str, Any]:
    """The published figures, as fractions, if the data are the paper's and just one variant has any."""
    data, name = config.data, str(config.data.name)
    replaced = (data.image or data.labels or data.scenes) and "data.name" not in config.origin.given
    found = [(axis, x.paper[name]) for axis, x in zip(axes, variants, strict=True) if name in x.paper]
    if replaced or len(found) != 1:
        return {}
    axis, figures = found[0]
    return {key: round(x / 100, 8) for key, x in figures.items()} | {"source": axis.sweep.source}
