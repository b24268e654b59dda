"""Speed of the CPU convolution on the five networks' layers, pass by pass.

    python -m benchmarks.kernels [--only agcnet] [--methods auto direct xla torch] [--clock cpu]

Rates count the multiplications of the plain form, so skipped padding and Winograd can exceed the CPU's peak.
"""

import argparse
import contextlib
import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from msrs_jax import ops
from msrs_jax.allocator import keep_heap
from msrs_jax.fast.ops.convolution import METHODS
from msrs_jax.fast.ops.windows import Geometry

Passes = list[Callable[[], Any]]


class Layer(NamedTuple):
    network: str
    shape: tuple[int, ...]  # (batch, *space, channels)
    size: int
    out: int
    padding: str | int = "SAME"
    stride: int = 1
    dilation: int = 1

    @property
    def geometry(self) -> Geometry:
        return Geometry.of(self.shape[1:-1], self.size, self.stride, self.padding, self.dilation)

    def __str__(self) -> str:
        shape = "x".join(map(str, self.shape[:-1]))
        return (
            f"{self.network} {shape} {self.shape[-1]}>{self.out} k{self.size} s{self.stride} d{self.dilation}"
        )


LAYERS = [
    Layer("sms_aacf", (32, 15, 21, 21, 1), 7, 16, "VALID"),
    Layer("sms_aacf", (32, 15, 21, 21, 1), 3, 16, "VALID"),
    Layer("sms_aacf", (32, 13, 39, 39, 16), 3, 32, "VALID"),
    Layer("sms_aacf", (32, 11, 37, 37, 32), 3, 64, "VALID"),
    Layer("sms_aacf", (32, 11, 7, 7, 32), 3, 64, "VALID"),
    Layer("sms_aacf", (32, 9, 35, 35, 2), 7, 2),
    Layer("sms_aacf", (32, 9, 35, 35, 2), 3, 2),
    Layer("agcnet", (64, 128, 128, 1), 3, 16),
    Layer("agcnet", (64, 64, 64, 16), 3, 32),
    Layer("agcnet", (64, 32, 32, 32), 3, 64),
    Layer("agcnet", (64, 32, 32, 4), 3, 32),
    Layer("agcnet", (64, 16, 16, 64), 3, 128),
    Layer("agcnet", (64, 8, 8, 128), 3, 128),
    Layer("agcnet", (64, 4, 4, 128), 3, 128),
    Layer("scca_net", (64, 128, 128, 1), 5, 3),
    Layer("scca_net", (64, 128, 128, 3), 5, 6),
    Layer("scca_net", (64, 64, 64, 6), 3, 12),
    Layer("scca_net", (64, 32, 32, 1), 3, 1),
    Layer("scca_net", (64, 32, 32, 6), 3, 6),
    Layer("scca_net", (64, 32, 32, 12), 3, 12),
    Layer("scca_net", (64, 32, 32, 24), 3, 48),
    Layer("scca_net", (64, 16, 16, 72), 3, 72),
    Layer("scca_net", (64, 8, 8, 144), 3, 144),
    Layer("feedback_fcn", (150, 18, 18, 30), 3, 30),
    Layer("feedback_fcn", (150, 18, 18, 60), 3, 30),
    Layer("feedback_fcn", (150, 18, 18, 30), 5, 30),
    Layer("feedback_fcn", (150, 18, 18, 30), 1, 30),
    Layer("feedback_fcn", (1, 256, 256, 30), 3, 30, dilation=2),
    Layer("msa_net", (32, 128, 128, 3), 7, 64, 3, stride=2),
    Layer("msa_net", (32, 64, 64, 64), 3, 64),
    Layer("msa_net", (32, 32, 32, 128), 3, 256, 1, stride=2),
    Layer("msa_net", (32, 32, 32, 128), 1, 256, stride=2),
    Layer("msa_net", (32, 32, 32, 128), 3, 128),
    Layer("msa_net", (32, 16, 16, 256), 3, 256),
    Layer("msa_net", (32, 8, 8, 512), 3, 512),
    Layer("msa_net", (32, 4, 4, 256), 3, 256),
    Layer("msa_net", (32, 2, 2, 512), 3, 512),
    Layer("msa_net", (32, 64, 64, 8), 9, 8),
    Layer("msa_net", (32, 32, 32, 16), 9, 16),
    Layer("msa_net", (32, 8, 8, 64), 9, 64),
]


def jax_passes(layer: Layer, method: str, *arrays: np.ndarray) -> Passes:
    forward = partial(ops.conv, strides=layer.stride, padding=layer.padding, dilation=layer.dilation)
    forward = forward if method == "xla" else partial(forward, method=method)
    functions = [
        lambda x, kernel, dy: forward(x, kernel),
        lambda x, kernel, dy: jax.vjp(forward, x, kernel)[1](dy)[0],
        lambda x, kernel, dy: jax.vjp(forward, x, kernel)[1](dy)[1],
    ]
    operands = jax.device_put(arrays)
    with ops.xla_only() if method == "xla" else contextlib.nullcontext():
        programs = [jax.jit(function).lower(*operands).compile() for function in functions]
    return [partial(lambda run: run(*operands).block_until_ready(), program) for program in programs]


def torch_passes(layer: Layer, *arrays: np.ndarray) -> Passes:
    """Channels last. Every layer here has an odd kernel, so its padding is the same on both sides."""
    import torch

    x, kernel, dy = (torch.from_numpy(array) for array in arrays)
    x, dy, kernel = x.movedim(-1, 1), dy.movedim(-1, 1), kernel.movedim(-1, 0).contiguous().movedim(-1, 1)
    geometry = layer.geometry
    pads = [before for before, _ in geometry.padding]
    options = (geometry.strides, pads, geometry.dilation, False, [0] * len(pads), 1)
    backward = partial(torch.ops.aten.convolution_backward, dy, x, kernel, None, *options)
    forward = partial(torch.ops.aten.convolution, x, kernel, None, *options)
    return [forward, partial(backward, [True, False, False]), partial(backward, [False, True, False])]


def best_seconds(run: Callable[[], Any], clock: Callable[[], float], repeats: int) -> float:
    times = []
    for _ in range(repeats + 1):
        start = clock()
        run()
        times.append(clock() - start)
    return min(times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", nargs="+", default=[""], help="layers whose name holds any of these texts")
    parser.add_argument("--methods", nargs="+", default=["auto"], choices=[*METHODS, "xla", "torch"])
    parser.add_argument("--clock", default="wall", choices=["wall", "cpu"], help="cpu gives rates per core")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    clock = time.perf_counter if arguments.clock == "wall" else time.process_time
    keep_heap(any_size=True)
    rng = np.random.default_rng(0)
    print(
        f"{'GFLOP/s: forward, input gradient, kernel gradient':50}", *(f"{m:>16}" for m in arguments.methods)
    )
    for layer in (layer for layer in LAYERS if any(text in str(layer) for text in arguments.only)):
        kernel = (*layer.geometry.window, layer.shape[-1], layer.out)
        pixels = (layer.shape[0], *layer.geometry.output(layer.shape[1:-1]))
        arrays = [rng.random(shape, np.float32) for shape in (layer.shape, kernel, (*pixels, layer.out))]
        work = 2e-9 * math.prod(pixels) * math.prod(kernel)
        cells = []
        for method in arguments.methods:
            passes = torch_passes(layer, *arrays) if method == "torch" else jax_passes(layer, method, *arrays)
            cells.append(
                "".join(f"{work / best_seconds(run, clock, arguments.repeats):5.0f}" for run in passes)
            )
        print(f"{layer!s:50}", *(f"{cell:>16}" for cell in cells), flush=True)


if __name__ == "__main__":
    main()
