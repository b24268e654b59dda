"""A run's checkpoints, which the leader alone keeps. Two are kept, so that one damaged save costs little."""

import logging
from pathlib import Path
from typing import Any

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

    def newest(self) -> Path | None:
        """Of those that this host sees."""
        return next(iter(checkpoint_paths(self._workdir)), None)

    def save(self, step: int, tree: Any, info: dict[str, Any]) -> None:
        """For the leader to call."""
        for debris in self._folder.glob("*.orbax-checkpoint-tmp*"):
            remove(debris)
        orbax_folder.save(self._folder / str(step), tree, info)
        for old in checkpoint_paths(self._workdir)[_KEPT:]:
            remove(old)

    def restore(self, template: Any) -> tuple[Any, dict[str, Any]] | None:
        """On every host: the leader's newest sound checkpoint, or None where there has been none."""
        info, arrays = self._devices.read_on_leader(lambda: self._read(template))
        return None if info is None else (orbax_folder.refill(template, arrays), info)

    def _read(self, template: Any) -> tuple[dict[str, Any] | None, dict[str, Any]]:
        damaged: list[Path] = []
        for path in checkpoint_paths(self._workdir):
            try:
                arrays, info = orbax_folder.load(path)
                orbax_folder.refill(template, arrays)
            except orbax_folder.DamagedError as error:
                log.warning("The checkpoint %s is damaged: %s. Trying the one before.", path, error)
                damaged.append(path)
                continue
            for bad in damaged:
                remove(bad.with_suffix(".damaged"))
                bad.rename(bad.with_suffix(".damaged"))
            return info, arrays
        if damaged:
            raise UserError(
                f"No checkpoint in {self._folder} can be read. Restore one from a backup, or move that folder"
                " away to train from the start."
            )
        return None, {}
