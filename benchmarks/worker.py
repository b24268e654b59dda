"""One side of the throughput benchmark, in a process of its own, timing a round whenever it is asked."""

import importlib
import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

from msrs_jax import allocator
from msrs_jax.config import Config, load_config


@dataclass(frozen=True)
class Job:
    side: str  # "jax", "torch", "onnxruntime" or "openvino"
    mode: str  # ours or stock; PyTorch's mode; OpenVINO's hint
    phase: str  # "train" or "infer"
    config: str
    overrides: dict[str, Any]
    folder: str  # where the JAX side leaves the weights and a batch for the PyTorch side
    devices: int
    seconds: float  # the least length of a round
    keeps_heap: bool = True  # for PyTorch: a malloc setting that makes it faster, and larger

    def load_config(self) -> Config:
        return load_config(self.config, self.overrides)


@dataclass(frozen=True)
class Work:
    """What a side's `prepare(job)` returns."""

    run: Callable[[], int]  # does one unit of work, and returns how many samples or pixels it was
    finish: Callable[[], object]  # waits for the device
    describe: Callable[[], dict[str, Any]]  # called last, so that it disturbs neither time nor memory


def megabytes(usage: resource.struct_rusage) -> float:
    """A process's peak resident memory."""
    return usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


class Worker:
    """The benchmark's handle on a side."""

    def __init__(self, job: Job) -> None:
        command = [sys.executable, "-m", "benchmarks.worker", json.dumps(asdict(job))]
        # Both sides must fit on one GPU at once.
        env = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", "MSRS_DATA_DIR": job.folder}
        env["TORCHINDUCTOR_CACHE_DIR"] = f"{job.folder}/inductor"  # empty, since our side has no cache either
        self._process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=env
        )
        self._job = job
        self.rates: list[float] = []
        self.facts = self._ask("start")

    def _ask(self, request: str) -> Any:
        assert self._process.stdin and self._process.stdout
        print(request, file=self._process.stdin, flush=True)
        if not (answer := self._process.stdout.readline()):
            raise RuntimeError(
                f"{self._job.side} ({self._job.mode}) ended with status {self._process.wait()}"
            )
        return json.loads(answer)

    def time_round(self) -> None:
        time.sleep(0.3)  # the other side's threads spin for a moment after their last work
        self.rates.append(self._ask("round"))

    def close(self, describe: bool = True) -> None:
        self.facts |= self._ask("describe" if describe else "end")
        self._process.communicate()


def _serve(job: Job) -> None:
    answers = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)  # libraries print too
    if job.side == "jax":
        allocator.keep_freed_memory()
    elif job.side == "torch" and job.keeps_heap:
        allocator.keep_heap(any_size=True)
    input()
    side = job.side if job.side in ("jax", "torch") else "runtime"
    work: Work = importlib.import_module(f"benchmarks.{side}_side").prepare(job)
    began = time.perf_counter()
    work.run()
    work.finish()
    print(json.dumps({"first_call_seconds": time.perf_counter() - began}), file=answers)
    while (request := input()) == "round":
        began, done = time.perf_counter(), 0
        while time.perf_counter() - began < job.seconds:
            done += work.run()
        work.finish()
        print(done / (time.perf_counter() - began), file=answers)
    facts = {"peak_megabytes": megabytes(resource.getrusage(resource.RUSAGE_SELF))}
    print(json.dumps(facts | (work.describe() if request == "describe" else {})), file=answers)


if __name__ == "__main__":
    _serve(Job(**json.loads(sys.argv[1])))
