"""The run folder: who may write to it, and whether a command may continue what is in it. No JAX."""

import hashlib
import importlib.metadata
import json
import logging
import platform
from pathlib import Path
from typing import Any

import filelock

from msrs_jax import __version__
from msrs_jax.config.loading import chosen_keys, config_from_json, config_to_json, flatten, stored_keys
from msrs_jax.config.schema import Config
from msrs_jax.errors import UserError, require_local
from msrs_jax.formats import FORMAT_VERSION, check_version, checkpoint_paths
from msrs_jax.io.atomic import UNFINISHED, clear_partials, remove, write_json
from msrs_jax.io.bucket_runs import send_changes, stored_model
from msrs_jax.io.buckets import is_address
from msrs_jax.io.run_files import FINAL, MAPPED, OWNED, RESULTS

log = logging.getLogger(__name__)

_LENGTH_KEYS = ("train.epochs", "train.steps")
# How a run goes on, and not what it learns.
_FREE_KEYS = ("train.feed", "train.checkpoint_seconds", "train.tensorboard")
_LIBRARIES = (
    "jax",
    "jaxlib",
    "flax",
    "optax",
    "orbax-checkpoint",
    "grain",
    "numpy",
    "scikit-image",
    "rasterio",
)


def has_model(run: Path) -> bool:
    return any((run.expanduser() / name).is_dir() for name in ("model", "arrays"))


def model_path(run: Path, *, with_map: bool = False) -> Path:
    """For a run in a bucket, that of a copy of its model, and of its map if need be."""
    require_local(run, "The run", or_bucket=True)
    run = stored_model(run, with_map) if is_address(run) else run.expanduser()
    if has_model(run):
        return run / "model" if (run / "model").is_dir() else run
    if (note := run / "elsewhere.txt").is_file():
        raise UserError(f"{run} is a copy of a run's results alone. {note.read_text().strip()}")
    if (run / "sweep.json").is_file():
        raise UserError(
            f"{run} holds a sweep. Name one of its runs, such as {run / 'COMBINATION' / 'run_0'}."
        )
    if (run / "run_0").is_dir():
        raise UserError(f"{run} holds repeated runs. Name one of them, such as {run / 'run_0'}.")
    if run.name == FINAL and (run.parent / "run_0").is_dir():
        raise UserError(
            f"{run.parent} holds repeated runs. Name one, such as {run.parent / 'run_0' / FINAL}."
        )
    if run.name == FINAL and (run.parent / "report.html").is_file():
        raise UserError(
            f"{run.parent} ran without train.refit, so it has no {FINAL}. Name that folder itself."
        )
    if ((run.parent if run.name == FINAL else run) / "config.json").is_file():
        raise UserError(f"{run} has not finished training. Repeat its train command to finish it.")
    raise UserError(f"{run} is not a run folder. Give the --workdir of a finished train command.")


def read_json(path: Path, *keys: str) -> dict[str, Any]:
    """A stored config.json or metrics.json, which must have `keys`."""
    try:
        stored = json.loads(path.read_text(encoding="utf-8"))
        version, *_ = (stored[key] for key in ("format_version", *keys))
    except (ValueError, KeyError, TypeError):
        raise UserError(
            f"{path} is damaged, or was not written by msrs_jax. Choose another --workdir."
        ) from None
    check_version(version, path)
    return stored


def clear_debris(folder: Path) -> None:
    """Removes what a killed run left half written."""
    clear_partials([*(folder / name for name in (*OWNED, "config.json")), *folder.glob("maps/*.tif")])
    for debris in folder.glob("model.orbax-checkpoint-tmp*"):
        remove(debris)


def _models_digest() -> str:
    files = sorted((Path(__file__).parents[1] / "models").glob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:12]


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._lock = filelock.FileLock(path / ".lock")

    def lock(self) -> None:
        """Claims the folder until `unlock`. The system drops the claim of a process that is killed."""
        self.path.mkdir(parents=True, exist_ok=True)
        try:
            self._lock.acquire(blocking=False)
        except filelock.Timeout:
            raise UserError(
                f"Another run is using {self.path}. Wait for it to end, or choose another --workdir."
            ) from None

    def unlock(self) -> None:
        try:
            if self._lock.is_locked:
                send_changes(self.path)
        finally:
            self._lock.release()

    @property
    def finished(self) -> bool:
        needed = ("metrics.json", "report.html", "run_0" if (self.path / "run_0").is_dir() else "model")
        if not all((self.path / name).exists() for name in needed):
            return False
        return "refit" not in read_json(self.path / "metrics.json") or (self.path / FINAL / "model").exists()

    def reached(self) -> list[int]:
        """How far this copy of the run has come: its steps, those of its refit, its results. [] is no run."""
        if not (self.path / "config.json").is_file():
            return []
        steps = read_json(self.path / "config.json", "steps")["steps"]

        def saved(run: Path) -> int:
            return max((int(path.name) for path in checkpoint_paths(run)), default=0)

        trained = saved(self.path) or steps * has_model(self.path)  # its checkpoints may have been deleted
        return [trained, saved(self.path / FINAL), sum((self.path / name).exists() for name in RESULTS)]

    def _stored(self) -> dict[str, Any] | None:
        """The config.json of work that is worth keeping."""
        stored, names = None, OWNED
        if (self.path / "config.json").exists():
            stored, names = read_json(self.path / "config.json", "config"), RESULTS
            runs = [self.path, self.path / FINAL, *self.path.glob("run_*")]
            if any(checkpoint_paths(run) or (run / "model").exists() for run in runs):
                return stored
        if found := [name for name in names if (self.path / name).exists()]:
            what = "no trained run" if stored else "is not a run folder"
            raise UserError(f"{self.path} holds {found[0]} but {what}. Choose another --workdir.")
        return None

    def check_maps(self) -> None:
        """Refuses to go on if that would replace a map that has been edited since the run wrote it."""
        from msrs_jax.io.own_outputs import identify

        for folder in (self.path, self.path / FINAL):
            for path in (*folder.glob("map.tif"), *folder.glob("maps/*.tif")):
                if path.stat().st_size and not identify(path)[1]:
                    raise UserError(
                        f"{path} is not as the run wrote it, and would be replaced. Move it out of the run."
                    )

    def kept_values(self, config: Config) -> dict[str, Any]:
        """The stored values that a run of `config` must go on with, where they differ from its own.

        A folder keeps the values that a shipped config had when the run began. Any other difference, but
        for the run's length, is refused.
        """
        if (stored := self._stored()) is None:
            return {}
        if (network := stored["config"]["network"]) != config.model.network:
            self._refuse([f"the network was {network} and is now {config.model.network}"])
        before = config_from_json(stored["config"])
        if before.model.task != config.model.task:
            self._refuse([f"the input was of the kind {before.model.task} and is now {config.model.task}"])
        old, new, known = flatten(before), flatten(config), stored_keys(stored["config"])
        origin = config.origin
        unrecorded = {"shipped": origin.shipped, "chosen": [] if origin.shipped else known}
        first, chosen = stored.get("origin", unrecorded), chosen_keys(config)
        if not origin.shipped:  # a config file of the user's own says nothing of the keys added since
            defaults = flatten(Config(model=type(config.model)()))
            chosen = {key for key in new if new[key] != defaults[key]} | set(origin.given)

        def is_ours(key: str) -> bool:
            same_config = key not in known or first["shipped"] == origin.shipped
            if key in ("data.as_stored", "data.reader"):  # how it has read its files, under any config
                return key not in (*chosen, *first["chosen"])
            return same_config and key not in (*chosen, *first["chosen"]) and not key.startswith("data.")

        differing = [key for key in new if old[key] != new[key] and key not in _FREE_KEYS]
        kept = [key for key in differing if is_ours(key)]
        changed = [key for key in differing if key not in (*kept, *_LENGTH_KEYS)]
        self._refuse([f"{key} was {old[key]} and is now {new[key]}" for key in changed])
        return {key: old[key] for key in kept}

    def began_without(self, fingerprint: str) -> bool:
        """Whether the run, or else the series that it is one of, has work done without that input."""
        stored, series = self._stored(), self.path.parent
        if not stored and self.path.name.startswith("run_") and (series / "config.json").is_file():
            stored = RunFolder(series)._stored()
        return stored is not None and fingerprint not in stored["inputs"]

    def check_inputs(self, fingerprints: dict[str, str], steps: int) -> bool:
        """Refuses changed inputs or a shorter run, and says whether the run is asked to grow."""
        if (stored := self._stored()) is None:
            return False
        old = stored["inputs"]
        changed = [key for key in sorted(old | fingerprints) if old.get(key) != fingerprints.get(key)]
        self._refuse([f"the contents of {key} have changed" for key in changed])
        if steps < stored["steps"]:
            self._refuse(
                [f"train.steps or train.epochs asked for {stored['steps']} steps, and now for {steps}"]
            )
        return steps > stored["steps"]

    def check_code(self, probes: dict[str, Any]) -> dict[str, Any]:
        """Refuses edits to the user's code, and gives its fingerprints. See `own_code.training_probes`."""
        stored = self._stored()
        old = stored.get("code", {}) if stored else {}
        if stored and stored["versions"].get("models") not in (None, _models_digest()):
            log.warning(
                "msrs_jax/models/ has changed since %s was trained. If you edited its network, its results"
                " are not those of your edit: choose another --workdir.",
                self.path,
            )
        now = {
            name: probe.record(old.get(name)) for name, probe in probes.items() if not stored or name in old
        }
        self._refuse([f"{name} has changed" for name in old | probes if not now.get(name)])
        return now

    def _refuse(self, differences: list[str]) -> None:
        if differences:
            raise UserError(
                f"{self.path} holds another run: {'; '.join(differences)}."
                " Undo that to continue it, or choose another --workdir."
            )

    def forget_mapping(self) -> None:
        """Removes what served only to go on with the maps of a stopped run."""
        for folder in (self.path, self.path / FINAL):
            for path in (
                folder / MAPPED,
                *folder.glob(f".*{UNFINISHED}"),
                *folder.glob(f"maps/.*{UNFINISHED}"),
            ):
                remove(path)

    def keep_results(self) -> None:
        """Moves the results of a run that is about to grow into earlier/step_N/."""
        results = [name for name in RESULTS if (self.path / name).exists()]
        if not results:
            return
        if not checkpoint_paths(self.path) and (self.path / "model").exists():
            raise UserError(
                f"{self.path} has no checkpoints left to continue from. Choose another --workdir."
            )
        self.forget_mapping()
        target = self.path / "earlier" / f"step_{read_json(self.path / 'config.json')['steps']}"
        target.mkdir(parents=True, exist_ok=True)
        for name in results:
            remove(target / name)
            (self.path / name).rename(target / name)
        log.info("The results so far are kept in %s.", target)

    def begin(
        self,
        config: Config,
        fingerprints: dict[str, str],
        steps: int,
        devices: list[str],
        code: dict[str, Any] | None = None,
    ) -> None:
        """Clears what a killed run left half written, and records what this one is."""
        clear_debris(self.path)
        versions = {"msrs_jax": __version__, "python": platform.python_version(), "models": _models_digest()}
        record = {
            "format_version": FORMAT_VERSION,
            "config": config_to_json(config),
            "origin": {"shipped": config.origin.shipped, "chosen": sorted(chosen_keys(config))},
            "steps": steps,
            "versions": versions | {name: importlib.metadata.version(name) for name in _LIBRARIES},
            "devices": devices,
            "inputs": fingerprints,
            **({"code": code} if code else {}),
        }
        write_json(self.path / "config.json", record)
        send_changes(self.path)
