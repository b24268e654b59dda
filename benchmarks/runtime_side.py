"""The throughput benchmark's prediction peers: ONNX Runtime and OpenVINO, on the PyTorch twin's export."""

import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.worker import Job, Work
from msrs_jax.environment import cores

Inputs = dict[str, np.ndarray]


def without_telemetry() -> None:
    """Call before either is imported. OpenVINO reports its import, unless it finds no telemetry package."""
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"
    sys.modules["openvino_telemetry"] = None  # type: ignore[assignment]


def _onnxruntime(model: Path, inputs: Inputs, job: Job) -> Callable[[], list[np.ndarray]]:
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = cores()
    wanted = ("CUDAExecutionProvider", "CPUExecutionProvider")
    providers = [name for name in wanted if name in onnxruntime.get_available_providers()]
    session = onnxruntime.InferenceSession(str(model), options, providers)
    return lambda: session.run(None, inputs)


def _openvino(model: Path, inputs: Inputs, job: Job) -> Callable[[], list[np.ndarray]]:
    """The mode is its performance hint. For throughput it runs as many batches at once as it asks for."""
    import openvino

    precision = "bf16" if job.load_config().train.precision == "bfloat16" else "f32"  # else it would choose
    settings = {"PERFORMANCE_HINT": job.mode.upper(), "INFERENCE_PRECISION_HINT": precision}
    compiled = openvino.Core().compile_model(str(model), "CPU", settings)
    count = compiled.get_property("OPTIMAL_NUMBER_OF_INFER_REQUESTS")
    requests = [compiled.create_infer_request() for _ in range(count)]

    def run() -> list[np.ndarray]:
        for request in requests:
            request.start_async(inputs, share_inputs=True)
        for request in requests:
            request.wait()
        return [request.get_output_tensor().data for request in requests]

    return run


def prepare(job: Job) -> Work:
    without_telemetry()
    stored: dict[str, Any] = dict(np.load(Path(job.folder) / "twin.npz"))
    expected, units = stored.pop("probabilities"), int(stored.pop("units"))
    infer = (_onnxruntime if job.side == "onnxruntime" else _openvino)(
        Path(job.folder) / "twin.onnx", stored, job
    )

    def describe() -> dict[str, Any]:
        error = float(np.abs(infer()[0] - expected).max())
        if not error < (0.1 if job.load_config().train.precision == "bfloat16" else 1e-3):
            raise ArithmeticError(f"{job.side}'s probabilities are {error:.2g} from PyTorch's")
        return {"largest_error": error, "device_peak_megabytes": None}

    return Work(lambda: units * len(infer()), lambda: None, describe)
