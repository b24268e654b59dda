"""A run's `model/`: the chosen weights, with their preprocessing, refinement and class table."""

import dataclasses
from pathlib import Path
from typing import Any

from flax import nnx

from msrs_jax.config.loading import options_from_json
from msrs_jax.data.normalise import Normaliser
from msrs_jax.errors import UserError
from msrs_jax.formats import PROFILE_VERSION, RECIPE_VERSION
from msrs_jax.io.classes import ClassTable
from msrs_jax.io.profile import Profile
from msrs_jax.parallel.mesh import Devices
from msrs_jax.refining.refinement import Refinement
from msrs_jax.refining.smoothing import Smoothing
from msrs_jax.run.folder import model_path
from msrs_jax.tasks.base import ModelSpec, Task, network_class, task_class
from msrs_jax.training import orbax_folder

_REFINEMENT = "refinement."  # what the names of its arrays begin with


def describe_model(spec: ModelSpec) -> dict[str, Any]:
    return {
        "network": spec.options.network,
        "options": dataclasses.asdict(spec.options),
        "bands": spec.bands,
        "ratio": spec.ratio,
        "precision": spec.precision,
        "classes": spec.classes.to_json(),
        "normalisers": {name: normaliser.to_json() for name, normaliser in spec.normalisers.items()},
        **({"dropped_bands": list(spec.dropped_bands)} if spec.dropped_bands else {}),
        **({"smoothing": spec.smoothing.to_json()} if spec.smoothing else {}),
        **({"profile": spec.profile.to_json()} if spec.profile else {}),
    }


def save_model(workdir: Path, spec: ModelSpec, network: Any, devices: Devices) -> None:
    arrays, info = orbax_folder.named(nnx.state(network)), describe_model(spec)
    if spec.refinement:
        arrays |= {_REFINEMENT + name: array for name, array in spec.refinement.arrays().items()}
        info["refinement"] = spec.refinement.to_json()
    if spec.dropped_bands or spec.smoothing or spec.refinement:
        info["format_version"] = RECIPE_VERSION
    if spec.profile and spec.profile.changes_reading:
        info["format_version"] = PROFILE_VERSION
    orbax_folder.save(workdir / "model", arrays, info, devices)


def load_model(run: str | Path) -> tuple[Task[Any], Any]:
    """The task and the trained network of a run folder, or of its `model/` alone."""
    path = model_path(Path(run))
    try:
        arrays, info = orbax_folder.load(path)
        network_class(info["network"])  # its file may be where its options are declared
        own = {
            name.removeprefix(_REFINEMENT): x for name, x in arrays.items() if name.startswith(_REFINEMENT)
        }
        spec = ModelSpec(
            options_from_json(info["network"], info["options"]),
            ClassTable.from_json(info["classes"]),
            info["bands"],
            info["ratio"],
            {name: Normaliser.of(**stored) for name, stored in info["normalisers"].items()},
            info["precision"],
            tuple(info.get("dropped_bands", ())),
            Smoothing.from_json(info["smoothing"]) if "smoothing" in info else None,
            Refinement.from_stored(info["refinement"], own) if "refinement" in info else None,
            Profile.from_json(info["profile"]) if "profile" in info else None,
        )
        task = task_class(spec.options)(spec)
        network = task.build()
        nnx.update(network, orbax_folder.refill(nnx.state(network), arrays))
    except orbax_folder.DamagedError as error:
        raise UserError(
            f"The model {path} is damaged: {error}. Copy it again, or delete it and repeat the train command,"
            " which rebuilds it from the last checkpoint."
        ) from error
    return task, network
