"""A run's checkpoints: the newest two are kept, so that one damaged save costs little."""

import logging
from pathlib import Path
from typing import Any

import orbax.checkpoint as ocp

from msrs_jax.errors import UserError
from msrs_jax.formats import checkpoint_paths
from msrs_jax.io.atomic import remove
from msrs_jax.parallel.mesh import Devices
from msrs_jax.training import orbax_folder

log = logging.getLogger(__name__)

_KEPT = 2


class Checkpoints:
    def __init__(self, workdir: Path, devices: Devices) -> None:
        self._workdir, self._folder, self._devices = workdir, workdir / "checkpoints", devices
        self._manager: Any = None

    def newest(self) -> Path | None:
        return next(iter(checkpoint_paths(self._workdir)), None)

    def save(self, step: int, tree: Any, info: dict[str, Any]) -> None:
        with orbax_folder.writing(self._folder / str(step)):
            if self._manager is None:  # not before, since it lists the folder, which `restore` may change
                options = ocp.CheckpointManagerOptions(
                    max_to_keep=_KEPT, cleanup_tmp_directories=True, enable_async_checkpointing=False
                )
                self._manager = ocp.CheckpointManager(self._folder.absolute(), options=options)
            self._manager.save(step, args=orbax_folder.items(tree, info, self._devices), force=True)

    def close(self) -> None:
        if self._manager is not None:
            self._manager.close()

    def restore(self, template: Any) -> tuple[Any, dict[str, Any]] | None:
        """The newest sound checkpoint, or None where there has been none."""
        damaged: list[Path] = []
        for path in checkpoint_paths(self._workdir):
            try:
                arrays, info = orbax_folder.load(path)
                tree = orbax_folder.refill(template, arrays)
            except orbax_folder.DamagedError as error:
                log.warning("The checkpoint %s is damaged: %s. Trying the one before.", path, error)
                damaged.append(path)
                continue
            self._devices.on_leader(lambda: _set_aside(damaged))
            return tree, info
        if damaged:
            raise UserError(
                f"No checkpoint in {self._folder} can be read. Restore one from a backup, or move that folder"
                " away to train from the start."
            )
        return None


def _set_aside(damaged: list[Path]) -> None:
    for path in damaged:
        remove(path.with_suffix(".damaged"))
        path.rename(path.with_suffix(".damaged"))
