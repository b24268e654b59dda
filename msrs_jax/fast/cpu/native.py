"""The choice of our CPU kernels, an accelerator's forms or stock XLA, and the call into the kernels."""

import contextlib
import ctypes
import functools
import logging
import math
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from msrs_jax import allocator
from msrs_jax.errors import UserError
from msrs_jax.fast.cpu import build

MAX_ELEMENTS = 2**31 - 1  # the kernels' offsets are 32-bit
XLA_SCOPE = "xla_only"  # marks operations in a traced program, so that `rewriting` leaves them alone
loaded: list[str] = []  # the kernels' names
has_dot_products = False  # known once they are loaded

# Part of jit's cache key, so a function traced with the kernels is traced afresh inside `xla_only`.
_XLA_ONLY = jax.make_user_context(False)
_HALVES = jax.make_user_context(False)


@contextlib.contextmanager
def xla_only() -> Iterator[None]:
    """Whatever is traced inside uses stock XLA alone."""
    with _XLA_ONLY(True), jax.named_scope(XLA_SCOPE):
        yield


def choice() -> str:
    chosen = os.environ.get("MSRS_CONV", "").strip().lower() or "auto"
    if chosen not in ("auto", "xla", "bf16"):
        raise UserError(
            f"MSRS_CONV is {chosen!r}, which is not a choice. Set it to 'xla', 'bf16' or 'auto', or unset it."
        )
    return chosen


def _platform() -> str | None:
    return None if choice() == "xla" or _XLA_ONLY.value else jax.default_backend()


def enabled() -> bool:
    """Whether the kernels are in use. The first call on a CPU may compile them."""
    return _platform() == "cpu" and _load()


def accelerator(*arrays: Any) -> str | None:
    """ "gpu" or "tpu", if the layers' forms for that platform are in use and can take these arrays."""
    return _platform() if _platform() in ("gpu", "tpu") and all(map(_usual, arrays)) else None


def _usual(x: Any, *shapes: Sequence[int]) -> bool:
    sizes = [math.prod(shape) for shape in (x.shape, *shapes)]
    fits = all(isinstance(size, int) and 0 < size <= MAX_ELEMENTS for size in sizes)
    return fits and x.dtype in (jnp.float32, jnp.bfloat16)


@contextlib.contextmanager
def bfloat16_products() -> Iterator[None]:
    """Convolutions that are traced inside multiply in bfloat16 where the CPU can, whatever their type."""
    with _HALVES(True):
        yield


def halves(x: jax.Array) -> bool:
    """Whether a kernel multiplies x in bfloat16."""
    if choice() == "bf16":
        return _HALVES.value or x.dtype == jnp.bfloat16
    return _HALVES.value and has_dot_products


def takes(x: jax.Array | jax.core.ShapedArray, *shapes: Sequence[int]) -> bool:
    """Whether the kernels are in use and can take x, with other operands and results of these shapes."""
    return _usual(x, *shapes) and enabled()


def on_cpu(kernels: Callable[..., Any], plain: Callable[..., Any], x: jax.Array, *others: Any) -> Any:
    """`kernels`, in float32, where the program is lowered for a CPU; `plain` elsewhere.

    Both return an array like x, or a tuple that starts with one.
    """

    def widened(*operands: Any) -> Any:
        result = kernels(*jax.tree.map(lambda operand: operand.astype(jnp.float32), operands))
        if isinstance(result, tuple):
            return result[0].astype(x.dtype), *result[1:]
        return result.astype(x.dtype)

    return lax.platform_dependent(*alike((x, *others), x, *others), cpu=widened, default=plain)


def call(name: str, results: Any, *operands: jax.Array, spec: Sequence[int] = (0,), **options: Any) -> Any:
    """Runs a kernel. `results` is a `floats(...)`, or a tuple of them; `spec` holds its static settings."""
    kernel = jax.ffi.ffi_call(f"msrs_{name}", results, vmap_method="sequential", **options)
    return alike(kernel(*operands, spec=np.asarray(spec, np.int64)), *operands)


def varying(aval: Any) -> frozenset[str]:
    """The axes along which a `shard_map` that checks types knows an array to differ."""
    return aval.manual_axis_type.varying


def alike(arrays: Any, *others: Any) -> Any:
    """`arrays`, marked as differing along each axis that one of `others` does."""
    axes = {axis for other in jax.tree.leaves(others) for axis in varying(jax.typeof(other))}

    def marked(x: jax.Array) -> jax.Array:
        return lax.pcast(x, tuple(sorted(axes - varying(jax.typeof(x)))), to="varying")

    return jax.tree.map(marked, arrays) if axes else arrays


def floats(*shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, jnp.float32)


@functools.cache
def _load() -> bool:
    global has_dot_products
    try:
        library = ctypes.CDLL(str(build.library()))
    except (build.BuildError, OSError) as error:
        logging.getLogger(__name__).warning(
            "Using XLA's own convolution, which is several times slower on a CPU: %s. Our kernels need "
            "g++ or clang++ (or CXX) and a writable MSRS_CACHE_DIR. MSRS_CONV=xla hides this message.",
            error,
        )
        return False
    has_dot_products = bool(library.msrs_has_dot_products())
    if choice() == "bf16" and not has_dot_products:
        logging.getLogger(__name__).warning(
            "This CPU has no bfloat16 dot product, so MSRS_CONV=bf16 emulates it, which is slower. Unset it."
        )
    if allocator.caching_buffers:
        library.msrs_keep_blocks()
    library.msrs_kernels.restype = ctypes.c_char_p
    loaded[:] = library.msrs_kernels().decode().split()
    for name in loaded:
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(getattr(library, name)), platform="cpu")
    return True
