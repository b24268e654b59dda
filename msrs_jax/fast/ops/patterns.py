"""The parts of a traced program that have a faster form, each found from its last operation."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn, Var

from msrs_jax.fast.cpu import native
from msrs_jax.fast.ops import conv_norms, convolution, matching, normalisation, one_pass, pooling
from msrs_jax.fast.ops.graph import Atom, Chain, Graph, Step, aval
from msrs_jax.fast.ops.windows import HALVING

_POOLS = {"reduce_window_max": pooling.max_pool_of_any_rank, "reduce_window_sum": pooling.sum_pool}
HEAVY = {"conv_general_dilated", "rsqrt", *_POOLS}  # a program with none of these has no pattern

# A function that gives a norm's mean, its variance and the rest of it; and that function's inputs.
_Beginning = tuple[Callable[..., Sequence[Any]], list[Atom]]


def step_for(graph: Graph, end: Var) -> Step | None:
    """The longest pattern that ends in `end`."""
    if len(getattr(end.aval, "shape", ())) < 2 or aval(end).weak_type or not _fits(end):
        return None
    return _batch_norm(graph, end) or _convolution(graph, end) or _pool(graph, end) or _rectifier(graph, end)


def _fits(atom: Atom) -> bool:
    """An array that is sharded by its type stays with XLA, which can partition the work."""
    return bool(native.takes(atom.aval) or native.accelerator(atom.aval)) and not any(atom.aval.sharding.spec)


def _batch_norm(graph: Graph, end: Var) -> Step | None:
    """Batch norm on the batch's own statistics, then perhaps a ReLU and a max pool, in either order."""
    chain, dtype = Chain(graph, end), aval(end).dtype
    relu = chain.take("custom_jvp_call", matching.is_relu)
    pool = matching.window_of(chain.eqns[-1]) if chain.take("reduce_window_max", _joins_norm) else None
    relu = relu or chain.take("custom_jvp_call", matching.is_relu)
    if (
        not (affine := matching.take_affine(chain))
        or not _fits(chain.at)
        or aval(chain.at).dtype != jnp.float32
    ):
        return None
    if not (norm := matching.batch_statistics(chain, affine)):
        return None
    settings = normalisation.Settings(norm.epsilon, norm.axis_name, relu, pool)
    begin, inputs = (_on_accelerator if native.accelerator() else _on_cpu)(graph, settings, norm.x, dtype)

    def statistics(*operands: Any) -> Sequence[Any]:
        *results, finish = begin(*operands)
        # They are equal on all devices, and their type must say so if the original's did.
        axes = tuple(native.varying(jax.typeof(results[0])) - native.varying(norm.mean.aval))
        return *(lax.pmean(results, axes) if axes else results), finish

    def run(mean: jax.Array, finish: Any, offset: Any, *scales: Any) -> list[jax.Array]:
        scale = reduce(jnp.multiply, map(jnp.ravel, scales), jnp.ones_like(mean))
        return [finish(scale, jnp.zeros_like(mean) if offset is None else jnp.ravel(offset))]

    # The statistics may be used before the scale exists, so a second step finishes what they began.
    rest = Var(norm.mean.aval)
    graph.steps[norm.mean] = graph.steps[norm.var] = Step(statistics, inputs, [norm.mean, norm.var, rest])
    return Step(run, [norm.mean, rest, affine.offset, *norm.scales], [end])


def _on_cpu(_: Graph, settings: normalisation.Settings, x: Var, dtype: Any) -> _Beginning:
    def begin(x: jax.Array) -> Sequence[Any]:
        found = normalisation.statistics(x, settings.axis_name)
        x = x.astype(jnp.promote_types(x.dtype, dtype))
        return *found, lambda *vectors: normalisation.normalise(settings, x, *found, *vectors).astype(dtype)

    return begin, [x]


def _on_accelerator(graph: Graph, settings: normalisation.Settings, x: Var, dtype: Any) -> _Beginning:
    chain, on_tpu = Chain(graph, x), native.accelerator() == "tpu"
    bias, product = chain.vector("add"), graph.maker(chain.at, "conv_general_dilated", "dot_general")
    rounded = on_tpu and bool(product and product.params["precision"] is None)
    measure, inputs = partial(one_pass.measure, pool=settings.pool, rounded=rounded), [chain.at]
    if x in graph.centred and (eqn := chain.peek("conv_general_dilated")) and matching.is_usual(eqn):
        conv, shape, kernel = matching.settings_of(eqn), aval(x).shape, aval(eqn.invars[1]).shape
        if on_tpu and conv_norms.is_thin(conv, shape, settings.pool):
            measure, inputs = partial(conv_norms.thin, conv), eqn.invars
        elif not (on_tpu or settings.pool) and conv_norms.is_widening(conv, shape, kernel):
            measure, inputs = partial(conv_norms.widening, conv), eqn.invars

    def begin(bias: jax.Array | None, *operands: jax.Array) -> Sequence[Any]:
        shift = 0.0 if bias is None else bias.ravel()
        return normalisation.on_accelerator(settings, measure(*operands), dtype, shift)

    return begin, [bias, *inputs]


def _convolution(graph: Graph, end: Var) -> Step | None:
    """A convolution, then perhaps each of a bias, batch norm on stored statistics, and a ReLU.

    A 2x2 max pool before the ReLU is moved after it, so that the kernel can apply the ReLU.
    """
    chain = Chain(graph, end)
    relu = chain.take("custom_jvp_call", matching.is_relu)
    pool = relu and chain.take("reduce_window_max", matching.halves)
    if affine := matching.take_affine(chain):
        chain.take("convert_element_type", matching.is_cast)
    bias = chain.vector("add")
    if native.accelerator() and not (affine and native.accelerator() == "gpu"):
        return None  # cuDNN can add a bias but not a norm, and a TPU fuses both
    if not (eqn := chain.peek("conv_general_dilated")):
        return None
    (x, kernel), options = eqn.invars, eqn.params
    x_axes, kernel_axes, y_axes = options["dimension_numbers"]
    rank = len(x_axes)
    if not (3 <= rank <= 5 and _fits(x) and _fits(kernel) and _fits(chain.at)):
        return None
    if options["batch_group_count"] > 1:
        return None
    if (affine or bias is not None) and y_axes[1] != rank - 1:
        return None
    settings = matching.settings_of(eqn, relu)
    cancelled = end in graph.centred and not (relu or affine)

    def run(x: jax.Array, kernel: jax.Array, *vectors: Any) -> list[jax.Array]:
        x = jnp.transpose(x, (x_axes[0], *x_axes[2:], x_axes[1])).astype(aval(chain.at).dtype)
        kernel = jnp.transpose(kernel, (*kernel_axes[2:], kernel_axes[1], kernel_axes[0]))
        bias, *norm = (jax.tree.map(jnp.ravel, vector) for vector in vectors)
        if norm:
            centre, offset, *factors = norm
            gain = reduce(jnp.multiply, factors)
            kernel, bias = convolution.fold(kernel, bias, centre, gain, offset)
        elif cancelled and bias is not None:
            bias = lax.stop_gradient(bias)  # it is zero, and summing it would only add noise
        y = convolution.convolve(settings, x, kernel, bias)
        y = jnp.moveaxis(y, range(rank), (y_axes[0], *y_axes[2:], y_axes[1])).astype(aval(end).dtype)
        return [pooling.max_pool_of_any_rank(HALVING, y) if pool else y]

    # The kernels read float32, so weights that were rounded only to suit x are taken as they were.
    kernel = matching.before_cast(graph, kernel, jnp.float32)
    if bias is not None:
        bias = matching.before_cast(graph, graph.source(bias, []), jnp.float32)
    norm = [affine.centre, affine.offset, *affine.factors] if affine else []
    return Step(run, [x, kernel, bias, *norm], [end])


def _joins_norm(eqn: JaxprEqn) -> bool:
    """An accelerator pools before it normalises, so each window must hold a value."""
    if not (native.accelerator() and (pool := matching.window_of(eqn))):
        return matching.halves(eqn)
    return all(0 <= pad < k for pads, k in zip(pool.padding, pool.window, strict=True) for pad in pads)


def _pool(graph: Graph, end: Var) -> Step | None:
    eqn = graph.maker(end, *_POOLS)
    if not eqn or not (geometry := matching.window_of(eqn)) or not _fits(eqn.invars[0]):
        return None
    pads = {pad for pair in geometry.padding for pad in pair}
    tiles = pads == {0} and geometry.window == geometry.strides
    summed_as_fast = eqn.primitive.name == "reduce_window_sum" and (tiles or native.accelerator())  # by XLA
    if min(pads) < 0 or summed_as_fast:
        return None
    return Step(lambda x: [_POOLS[eqn.primitive.name](geometry, x)], eqn.invars, [end])


def _rectifier(graph: Graph, end: Var) -> Step | None:
    """A ReLU after a sum. cuDNN applies it with the convolution, if the gradient does not need that sum."""
    chain = Chain(graph, end)
    if (
        native.accelerator() == "gpu"
        and chain.take("custom_jvp_call", matching.is_relu)
        and chain.peek("add")
    ):
        return Step(lambda x: [convolution.rectified(x)], [chain.at], [end])
    return None
