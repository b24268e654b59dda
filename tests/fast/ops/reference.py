"""Runs an operation with the kernels and with stock XLA, and compares values and gradients."""

import jax
import numpy as np

from msrs_jax import ops


def normal(rng, *shape):
    return rng.standard_normal(shape, np.float32)


def quick_jit(function):
    """Compiling takes far longer than running these small cases, and the kernels are compiled already."""
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})


def with_gradients(function):
    """(cotangent, *operands) -> the function's value, then its gradients."""

    def run(cotangent, *operands):
        value, pull_back = jax.vjp(function, *operands)
        return value, *pull_back(cotangent)

    return run


def cotangent_for(rng, function, *operands):
    with ops.xla_only():
        result = jax.eval_shape(function, *operands)
    return jax.tree.map(lambda like: normal(rng, *like.shape).astype(like.dtype), result)


def plain(function, *operands):
    with ops.xla_only():
        return function(*operands)


def assert_close(actual, expected, tolerance=2e-5, note=""):
    """Each array is within `tolerance` of its reference's largest value."""
    for index, (a, e) in enumerate(zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True)):
        assert (a.shape, a.dtype) == (e.shape, e.dtype)
        a, e = np.asarray(a, np.float64), np.asarray(e, np.float64)
        limit = tolerance * np.abs(e).max(initial=0)
        np.testing.assert_allclose(a, e, rtol=0, atol=limit, equal_nan=False, err_msg=f"array {index} {note}")


def assert_matches_xla(rng, function, *operands, tolerance=2e-5):
    run, cotangent = quick_jit(with_gradients(function)), cotangent_for(rng, function, *operands)
    assert_close(run(cotangent, *operands), plain(run, cotangent, *operands), tolerance)
