"""Finding a config, changing its keys, and its stored form."""

import contextlib
import dataclasses
import difflib
import logging
import runpy
import typing
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from msrs_jax.config.code import Named, find_code, importing_from, user_code
from msrs_jax.config.feedback_fcn import FeedbackFcnOptions
from msrs_jax.config.own import KINDS, OwnNetwork, replacing
from msrs_jax.config.schema import NETWORKS, Config, NetworkOptions, Origin
from msrs_jax.config.throughput import throughput_values
from msrs_jax.config.values import convert
from msrs_jax.errors import UserError

log = logging.getLogger(__name__)

MODULE, _OPTIONS = "model.module", "model.options"
_CODE_KEYS = (MODULE, "train.loss", "train.optimizer")
ARRAY_KEYS = ("data.image", "data.pan", "data.labels", "data.test_labels")
# What a stored run did where its config lacks a key, if that is not the key's default.
_BEFORE_THE_KEY: dict[str, Any] = {
    "split.val_apart": False,
    "data.as_stored": True,
    "data.reader": 1,
    "split.exclude_shared": False,
    "train.devices_per_run": None,
}


def shipped_configs() -> dict[str, Path]:
    package = Path(__file__).resolve().parents[1]
    # A wheel holds the configs inside the package; a checkout keeps them beside it.
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("[!_]*.py"))}


def load_config(
    source: str | Path, overrides: Mapping[str, Any] | None = None, *, network: Any = None
) -> Config:
    """Reads a config file, or a shipped config by name, and applies overrides such as {"train.epochs": 5}.

    `network`, a class or "FILE.py:CLASS", replaces the config's network.
    """
    path = _find(source)
    shipped = shipped_configs().get(path.stem)
    unchanged = shipped is not None and shipped.read_bytes() == path.read_bytes()
    with (
        user_code(f"The config {path} cannot be loaded"),
        contextlib.nullcontext() if unchanged else importing_from(path.parent),
    ):
        if "get_config" not in (names := runpy.run_path(str(path))):
            raise UserError(f"The config {path} has no get_config(). Start from a shipped config.")
        config = names["get_config"]()
    if not isinstance(config, Config):
        raise UserError(f"get_config() in {path} must return a msrs_jax.config.Config.")
    config = _rebuild(config, _with_code(flatten(config), path.parent))
    if unchanged:
        config = dataclasses.replace(config, origin=Origin(path.stem, flatten(config)))
    return override(config, {**(overrides or {}), **({} if network is None else {MODULE: network})})


def _find(source: str | Path) -> Path:
    path, shipped = Path(source).expanduser(), shipped_configs()
    if path.is_file():
        return path
    if path.stem in shipped and path.parent in (Path(), Path("configs")):
        return shipped[path.stem]
    raise UserError(
        f"No config file or shipped config is named {source}.{_suggest(path.stem, list(shipped))}"
        f" The shipped ones are: {', '.join(shipped)}."
    )


def override(config: Config, overrides: Mapping[str, Any]) -> Config:
    """A copy of `config` with dotted keys replaced. Values may be text, as on the command line."""
    values, batch = dict(overrides), config.train.batch_size
    given = {*config.origin.given, *(_OPTIONS if key.startswith(_OPTIONS) else key for key in values)}
    if MODULE in values:
        config = _with_module(config, find_code(values.pop(MODULE), "The network"), values)
    config = _rebuild(config, _with_code(flatten(config), Path()))
    for key in [key for key in values if key.startswith(f"{_OPTIONS}.")]:
        if isinstance(config.model, OwnNetwork):
            own = config.model.with_option(key.removeprefix(f"{_OPTIONS}."), values.pop(key))
            config = dataclasses.replace(config, model=own)
    origin = dataclasses.replace(config.origin, given=tuple(sorted(given)))
    config = dataclasses.replace(_changed(config, _with_code(values, Path())), origin=origin)
    if origin.shipped and config.data.test_labels and "train.refit" not in chosen_keys(config):
        config = dataclasses.replace(config, train=dataclasses.replace(config.train, refit=False))
    if config.train.throughput:
        config.train.check()
        config = with_stored(config, throughput_values(config, batch, given))
    model = config.model
    shipped_patch = origin.shipped and "model.patch" not in origin.given
    if shipped_patch and isinstance(model, FeedbackFcnOptions) and model.patch <= 2 * model.margin:
        # The margins that the paper's patch has room for are valid with any shipped config.
        config = dataclasses.replace(config, model=dataclasses.replace(model, patch=FeedbackFcnOptions.patch))
    return config


def _with_module(config: Config, module: Named, values: dict[str, Any]) -> Config:
    """Replaces the network, after taking the keys out of `values` that only the one replaced has."""
    lost = flatten(config).keys() - flatten(Config(model=replacing(config.model, module))).keys()
    # SMS-AACF's large_patch is not idle: it becomes model.patch.
    if idle := sorted(key for key in lost & {*values, *config.origin.given} if not key.endswith("_patch")):
        log.warning(
            "%s replaces %s, and is not given %s. Its own keys are model.options.NAME.",
            *(module, config.model.network, ", ".join(idle)),
        )
    config = _rebuild(config, {key: values.pop(key) for key in lost & values.keys()})
    return dataclasses.replace(config, model=replacing(config.model, module))


def _with_code(values: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """`values`, with the code that they name loaded. Never call it on what a run has stored."""

    def is_code(value: Any) -> bool:
        return callable(value) or (type(value) is str and ":" in value)

    return {
        key: find_code(x, key, folder) if key in _CODE_KEYS and is_code(x) else x for key, x in values.items()
    }


def _changed(config: Config, values: Mapping[str, Any]) -> Config:
    known = list(flatten(config))
    for key in values:
        if key not in known:
            raise UserError(f"{key} is not a config key of {config.model.network}.{_suggest(key, known)}")
    return _rebuild(config, values)


def with_stored(config: Config, values: Mapping[str, Any]) -> Config:
    """`config` with values of a run folder's or of ours, which do not count as the user's choices."""
    origin = dataclasses.replace(config.origin, values={**config.origin.values, **values})
    return dataclasses.replace(_rebuild(config, values), origin=origin)


def with_even_batch(config: Config, devices: int) -> Config:
    """A shipped config's batch grows by up to a tenth if the devices can then share it."""
    batch = config.train.batch_size
    if not 0 < (more := -batch % devices) <= batch / 10 or "train.batch_size" in chosen_keys(config):
        return config
    log.warning("%d devices cannot share a batch of %d, so it is %d.", devices, batch, batch + more)
    return with_stored(config, {"train.batch_size": batch + more})


def chosen_keys(config: Config) -> set[str]:
    """The keys whose values are the user's own, and not just those of a shipped config."""
    shipped = config.origin.values
    changed = {key for key, value in flatten(config).items() if key not in shipped or shipped[key] != value}
    if config.origin.shipped and config.data.test_labels and not config.train.refit:
        changed.discard("train.refit")  # `override` turned it off
    return changed | set(config.origin.given)


def _rebuild(section: Any, values: Mapping[str, Any], prefix: str = "") -> Any:
    kinds = typing.get_type_hints(type(section))
    changes = {}
    for field in (field for field in dataclasses.fields(section) if field.compare):
        key, old = prefix + field.name, getattr(section, field.name)
        if dataclasses.is_dataclass(old):
            changes[field.name] = _rebuild(old, values, f"{key}.")
        elif key in ARRAY_KEYS and getattr(value := values.get(key, old), "ndim", None):
            changes[field.name] = Named("an array", value)
        else:
            changes[field.name] = convert(key, values.get(key, old), kinds[field.name])
    return dataclasses.replace(section, **changes)


def _suggest(word: str, known: list[str]) -> str:
    same_leaf = [key for key in known if key.rpartition(".")[2] == word.rpartition(".")[2]]
    nearest = same_leaf or difflib.get_close_matches(word, known, n=1, cutoff=0.3)
    return f" Did you mean {nearest[0]}?" if nearest else ""


def flatten(config: Config) -> dict[str, Any]:
    """Every value by its dotted key."""
    return _dotted(_nested(config))


def _nested(config: Config) -> dict[str, Any]:
    sections = {name: value for name, value in vars(config).items() if name != "origin"}
    return {name: _fields(x) if dataclasses.is_dataclass(x) else x for name, x in sections.items()}


def _fields(section: Any) -> dict[str, Any]:
    """Unlike `dataclasses.asdict`, it copies no array."""
    return {field.name: getattr(section, field.name) for field in dataclasses.fields(section)}


def _dotted(nested: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in nested.items():
        key = prefix + name
        flat |= _dotted(value, f"{key}.") if isinstance(value, dict) and key != _OPTIONS else {key: value}
    return flat


def config_to_json(config: Config) -> dict[str, Any]:
    return {**network_to_json(config.model), **_nested(config)}


def network_to_json(model: NetworkOptions) -> dict[str, str]:
    return {"network": model.network} | ({"input": model.task} if isinstance(model, OwnNetwork) else {})


def config_from_json(stored: Mapping[str, Any]) -> Config:
    """Keys that were added after `stored` was written take the values that repeat what was done then."""
    values = _BEFORE_THE_KEY | _dotted(stored)
    if values.get("train.precision") == "bfloat16":
        values.setdefault("train.cpu_bfloat16", False)
    values |= {key: Named(values[key]) for key in _CODE_KEYS if values.get(key)}
    network, kind = values.pop("network"), values.pop("input", None)
    settled = Origin(given=("train.batch_size", "train.precision") if values.get("train.throughput") else ())
    return _changed(Config(model=(KINDS[kind] if kind else NETWORKS[network])(), origin=settled), values)


def stored_keys(stored: Mapping[str, Any]) -> set[str]:
    return set(_dotted(stored))


def options_from_json(model: Mapping[str, Any]) -> NetworkOptions:
    """From a stored model's description."""
    named = {key: model[key] for key in ("network", "input") if key in model}
    return config_from_json({**named, "model": model["options"]}).model
