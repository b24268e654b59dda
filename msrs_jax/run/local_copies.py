"""A run whose folder or inputs are in a bucket."""

import dataclasses
from pathlib import Path
from typing import Any

from msrs_jax.config.schema import Config
from msrs_jax.datasets.bucket_inputs import local_input
from msrs_jax.io.bucket_runs import folder_of, take_up
from msrs_jax.io.buckets import is_address
from msrs_jax.parallel.messages import Hosts
from msrs_jax.sharing import Kept

_INPUTS = {
    "data": ("image", "pan", "labels", "test_labels", "classes", "scenes"),
    "model": ("weights",),
    "split": ("reuse",),
}


def local_workdir(workdir: str | Path) -> Path:
    """Every host calls it."""
    if is_address(workdir):
        hosts = Hosts()
        hosts.each(lambda: take_up(workdir, hosts.index == 0))
    return folder_of(workdir)


def with_local_inputs(config: Config, kept: Kept) -> Config:
    """For the readers. The run folder records the addresses, so that any host can resume it."""

    def local(key: str, given: Any) -> Any:
        return kept.get(f"copy of {key}", given, lambda: local_input(given, may_list=key == "scenes"))

    for name, keys in _INPUTS.items():
        section = getattr(config, name)
        given = {key: value for key in keys if isinstance(value := getattr(section, key, None), str)}
        if copies := {key: copy for key, value in given.items() if (copy := local(key, value)) != value}:
            config = dataclasses.replace(config, **{name: dataclasses.replace(section, **copies)})
    return config
