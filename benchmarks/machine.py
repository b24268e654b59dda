"""What every result file says of the machine that it came from."""

import importlib.metadata
from typing import Any

from msrs_jax import environment


def machine(*libraries: str) -> dict[str, Any]:
    versions = {name: importlib.metadata.version(name) for name in libraries}
    return {"processor": environment.processor(), "cores": environment.cores(), **versions}
