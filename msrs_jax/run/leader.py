"""Which host leads. Hosts need share no folder, and their numbers may change from one launch to the next."""

import logging
from pathlib import Path

from msrs_jax.config.schema import Config
from msrs_jax.errors import some
from msrs_jax.parallel import hosts
from msrs_jax.parallel.mesh import Devices
from msrs_jax.run.folder import RunFolder, has_model

log = logging.getLogger(__name__)


def led_by_run(devices: Devices, folder: RunFolder, config: Config) -> Devices:
    """Led by the host that has come furthest with the run, and among equals by the first.

    Every host checks its own folder, so another run of that name is refused wherever it lies.
    """
    if devices.hosts == 1:
        return devices

    def look() -> list[int]:
        if reached := folder.reached():
            folder.kept_values(config)
        return reached

    names, reached = devices.host_names(), devices.on_each(look)
    furthest = max(reached)
    devices = devices.led_by(leader := reached.index(furthest))
    hosts.speak(devices.is_leader)
    log.info("%s %s %s.", names[leader], "has" if furthest else "will keep", folder.path)
    if behind := [
        f"{name} at step {x[0]}" for name, x in zip(names, reached, strict=True) if [] < x < furthest
    ]:
        log.warning(
            "Going on from the copy at step %d. Earlier copies stay as they are: %s.",
            furthest[0],
            some(behind),
        )
    return devices


def led_by_model(devices: Devices, run: str | Path) -> Devices:
    """Led by the first host that has a stored model. If none has it, reading it says why."""
    found = devices.on_each(lambda: has_model(Path(run)))
    return devices.led_by(found.index(True)) if any(found) else devices
