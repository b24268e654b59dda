"""Counting a program's convolutions and matrix products, and measuring the machine's limit for them."""

import math
import time
from typing import Any

import numpy as np


def count(jaxpr: Any, platform: str = "cpu") -> tuple[float, float]:
    """FLOPs in direct form, with no credit for Winograd, and the bytes of their operands and results."""
    from jax.extend.core import jaxprs_in_params

    flops = moved = 0.0
    for equation in jaxpr.eqns:
        if products := _products(equation):
            flops += 2 * products
            moved += sum(v.aval.size * v.aval.dtype.itemsize for v in (*equation.invars, *equation.outvars))
        inners = list(jaxprs_in_params(equation.params))
        if platforms := equation.params.get("branches_platforms"):
            inners = [next(x for x, own in zip(inners, platforms, strict=True) if not own or platform in own)]
        for inner in inners:
            inner_flops, inner_moved = count(inner, platform)
            repeats = equation.params["length"] if equation.primitive.name == "scan" else 1
            flops, moved = flops + repeats * inner_flops, moved + repeats * inner_moved
    return flops, moved


def _products(equation: Any) -> float:
    if equation.primitive.name not in ("dot_general", "conv_general_dilated"):
        return 0
    left, right, out = (v.aval for v in (*equation.invars, *equation.outvars))
    numbers = equation.params["dimension_numbers"]
    if equation.primitive.name == "dot_general":
        return out.size * math.prod(left.shape[axis] for axis in numbers[0][0])
    # An input gradient is written over the larger grid, but needs only the smaller one's products.
    positions = min(
        math.prod(left.shape[axis] for axis in numbers.lhs_spec[2:]),
        math.prod(out.shape[axis] for axis in numbers.out_spec[2:]),
    )
    return out.shape[numbers.out_spec[0]] * positions * right.size


def matmul_peak(precision: str = "float32") -> float:
    """The best FLOP/s of a large matrix product: on one accelerator, or the whole CPU with NumPy's BLAS."""
    import jax

    on_cpu = jax.default_backend() == "cpu"
    size, seconds = 2048 if on_cpu else 8192, []
    a: Any = np.random.default_rng(0).random((size, size), np.float32)
    a = a if on_cpu else jax.numpy.asarray(a, precision)
    for _ in range(12):
        began = time.perf_counter()
        jax.block_until_ready(a @ a)
        seconds.append(time.perf_counter() - began)
    return 2 * size**3 / min(seconds)
