"""What ten seeds cost, against ten times one run's training steps and map.

python -m benchmarks.seeds [--config sms_aacf_ip] [--runs 10] [KEY=VALUE ...]

It trains on one device, without the compile cache on disk, and counts this process's CPU time.
A run's steps and map are the mean of the seeds after the first, which compiles.
"""

import argparse
import contextlib
import statistics
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax

from msrs_jax.allocator import keep_freed_memory
from msrs_jax.config import load_config
from msrs_jax.inference.mapping import Job
from msrs_jax.run import experiment
from msrs_jax.train import train
from msrs_jax.training.loop import Loop


def measure(name: str, keys: dict[str, Any]) -> tuple[float, list[Counter[str]]]:
    """The command's seconds, and each run's `seconds`, `work` in steps and maps, and `compiled` programs."""
    runs: list[Counter[str]] = []
    now, timing = Counter[str](), set[str]()

    def timed(function: Callable[..., Any], part: str) -> Callable[..., Any]:
        def call(*arguments: Any, **keywords: Any) -> Any:
            if part in timing:
                return function(*arguments, **keywords)
            if part == "seconds":
                now.clear()
            timing.add(part)
            began = time.process_time()
            result = function(*arguments, **keywords)
            now[part] += time.process_time() - began  # type: ignore[assignment]
            timing.remove(part)
            if part == "seconds":
                runs.append(now.copy())
            return result

        return call

    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: now.update(compiled=event.endswith("backend_compile_duration"))
    )
    parts = (
        (experiment, "run_once", "seconds"),
        (Loop, "run", "work"),
        (Job, "probabilities", "work"),
        (Job, "write", "work"),
    )
    with contextlib.ExitStack() as stack:
        for owner, function, part in parts:
            stack.enter_context(mock.patch.object(owner, function, timed(getattr(owner, function), part)))
        train(load_config(name, keys), stack.enter_context(tempfile.TemporaryDirectory()))
    return time.process_time(), runs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--config", default="sms_aacf_ip")
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("keys", nargs="*", metavar="KEY=VALUE")
    arguments = parser.parse_args()
    keep_freed_memory()
    keys = dict(key.split("=", 1) for key in arguments.keys) | {"runs": arguments.runs}
    total, runs = measure(arguments.config, keys)
    print("seed  CPU seconds  in steps and map  programs compiled")
    for seed, run in enumerate(runs):
        print(f"{seed:4}{run['seconds']:13.1f}{run['work']:18.1f}{run['compiled']:19}")
    least = len(runs) * statistics.fmean(run["work"] for run in runs[1:])
    print(f"{total:.1f} s in all, {total / least:.2f} times the {least:.1f} s of the steps and maps")


if __name__ == "__main__":
    main()
