"""The parts of a traced program that the kernels can take, each found from its last operation."""

import functools
import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from msrs_jax.fast.cpu import native
from msrs_jax.fast.ops import conv_norms, convolution, normalisation, one_pass, pooling
from msrs_jax.fast.ops.graph import Atom, Chain, Graph, Step, aval, variables
from msrs_jax.fast.ops.windows import HALVING, Geometry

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


def _is_cast(eqn: JaxprEqn) -> bool:
    return {aval(atom).dtype.name for atom in (*eqn.invars, *eqn.outvars)} == {"float32", "bfloat16"}


def _before_cast(graph: Graph, atom: Atom, dtype: Any) -> Atom:
    eqn = graph.maker(atom, "convert_element_type")
    return eqn.invars[0] if eqn and _is_cast(eqn) and aval(eqn.invars[0]).dtype == dtype else atom


_relu = jax.jit(lambda x: jnp.maximum(x, 0))
_relu_tangent = jax.jit(lambda x, dx: lax.select(x > 0, dx, lax.full_like(dx, 0)))


def _is_relu(eqn: JaxprEqn) -> bool:
    """By what it does, and by its derivative, which a user may have changed."""

    def ends_like(jaxpr: Jaxpr, template: Any) -> bool:
        traced = template.trace(*(var.aval for var in jaxpr.invars)).jaxpr
        return bool(Graph(jaxpr).computes(traced, jaxpr.invars, jaxpr.outvars[-1:]))

    body = eqn.params["call_jaxpr"].jaxpr
    if len(eqn.invars) != 1 or eqn.params["num_consts"] or [x.primitive.name for x in body.eqns] != ["jit"]:
        return False
    inner = body.eqns[0]
    passed_on = (inner.invars, inner.outvars) == (body.invars, body.outvars) and len(body.outvars) == 1
    if not (passed_on and ends_like(inner.params["jaxpr"].jaxpr, _relu)):
        return False
    rule = eqn.params["jvp_jaxpr_fun"].call_wrapped(False)[0]
    return len(rule.outvars) == 2 and ends_like(rule, _relu_tangent)


class _Affine(NamedTuple):
    """(x - centre) * factors + offset, with a value of each for each channel."""

    centre: Atom
    factors: list[Atom]
    offset: Atom | None


def _affine(chain: Chain) -> _Affine | None:
    start = chain.at
    chain.take("convert_element_type", _is_cast)
    offset, factors = chain.vector("add"), list(iter(lambda: chain.vector("mul"), None))
    if factors and (centre := chain.vector("sub")) is not None:
        return _Affine(centre, factors, offset)
    chain.at = start
    return None


def _flax_statistics(x: jax.Array, axis_name: str | None, *, one_pass: bool) -> normalisation.Pair:
    def shared(means: jax.Array) -> jax.Array:
        return means if axis_name is None else lax.pmean(means, axis_name)

    x, axes = x.astype(jnp.float32), tuple(range(x.ndim - 1))
    if not one_pass:
        mean = shared(x.mean(axes))
        return mean, shared(lax.square(x - jnp.expand_dims(mean, axes)).mean(axes))
    mean, squares = x.mean(axes), lax.square(x).mean(axes)
    if axis_name is not None:
        both = shared(jnp.stack([mean, squares]))
        mean, squares = both[0], both[1]
    return mean, jnp.maximum(0.0, squares - lax.square(mean))


# Under jit, so that each is traced once for a shape.
_STATISTICS = [
    jax.jit(formula, static_argnums=1)
    for formula in (
        normalisation.plain_statistics,
        functools.partial(_flax_statistics, one_pass=True),
        functools.partial(_flax_statistics, one_pass=False),
    )
]


def _statistics(graph: Graph, x: Var, mean: Atom, var: Atom) -> tuple[Any, list[JaxprEqn]] | None:
    """The axis across devices and the operations, if these are x's mean and variance by a known formula."""
    if not graph.maker(mean, "div", "squeeze"):  # stored statistics, for which nothing need be traced
        return None
    exchanges = [
        eqn.params.get("axis_name") or eqn.params["axes"]
        for eqn in graph.eqns
        if eqn.primitive.name in ("all_gather", "psum", "psum_invariant")
    ]
    names = [axes[0] if len(axes) == 1 else axes for axes in exchanges if int not in map(type, axes)]
    for axis_name, formula in itertools.product(dict.fromkeys([*names, None]), _STATISTICS):
        if found := graph.computes(formula.trace(x.aval, axis_name).jaxpr, [x], (mean, var)):
            return axis_name, found
    return None


class _Norm(NamedTuple):
    x: Atom
    mean: Atom
    var: Atom
    scales: list[Atom]
    epsilon: float
    axis_name: Any


def _batch_statistics(chain: Chain, affine: _Affine) -> _Norm | None:
    """The parts of `affine`, if it standardises its input by that input's own mean and variance."""
    graph, x, inside = chain.graph, _before_cast(chain.graph, chain.at, jnp.bfloat16), list(chain.eqns)
    if x is not chain.at and (cast := graph.maker(chain.at, "convert_element_type")):
        inside.append(cast)
    *scales, factor = affine.factors
    mean, factor = graph.source(affine.centre, inside), graph.source(factor, inside)
    if product := graph.maker(factor, "mul"):
        factor, scales = graph.source(product.invars[0], inside), [product.invars[1], *scales]
        inside.append(product)
    if not (root := graph.maker(factor, "rsqrt")) or not (total := graph.maker(root.invars[0], "add")):
        return None
    var, epsilon = (graph.source(atom, inside) for atom in total.invars)
    if not isinstance(epsilon, Literal) or not (found := _statistics(graph, x, mean, var)):
        return None
    inside += root, total, *found[1]
    # The kernels' statistics have no gradient of their own, so nothing else may need one.
    between = {result for eqn in inside for result in eqn.outvars} - {chain.end}
    reused = between.intersection(variables([affine.offset, *scales]))
    if reused or not all(graph.sealed(result, inside) for result in between):
        return None
    if graph.sealed(x, inside):
        graph.centred.add(x)
    return _Norm(x, mean, var, scales, float(epsilon.val), found[0])


def _batch_norm(graph: Graph, end: Var) -> Step | None:
    """Batch norm on the batch's own statistics, then perhaps a ReLU and a max pool, in either order."""
    chain, dtype = Chain(graph, end), aval(end).dtype
    relu = chain.take("custom_jvp_call", _is_relu)
    pool = _window(chain.eqns[-1]) if chain.take("reduce_window_max", _joins_norm) else None
    relu = relu or chain.take("custom_jvp_call", _is_relu)
    if not (affine := _affine(chain)) or not _fits(chain.at) or aval(chain.at).dtype != jnp.float32:
        return None
    if not (norm := _batch_statistics(chain, affine)):
        return None
    settings = normalisation.Settings(norm.epsilon, norm.axis_name, relu, pool)
    begin, inputs = (_on_accelerator if native.accelerator() else _on_cpu)(graph, settings, norm.x, dtype)

    def statistics(*operands: Any) -> Sequence[Any]:
        *results, finish = begin(*operands)
        # They are equal on all devices, and their type must say so if the original's did.
        axes = tuple(native.varying(jax.typeof(results[0])) - native.varying(norm.mean.aval))
        return *(lax.pmean(results, axes) if axes else results), finish

    def run(mean: jax.Array, finish: Any, offset: Any, *scales: Any) -> list[jax.Array]:
        scale = functools.reduce(jnp.multiply, map(jnp.ravel, scales), jnp.ones_like(mean))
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
    if x in graph.centred and (eqn := chain.peek("conv_general_dilated")) and _is_usual(eqn):
        conv = _settings(eqn)
        if on_tpu and conv_norms.is_thin(conv, aval(x).shape, settings.pool):
            measure, inputs = partial(conv_norms.thin, conv), eqn.invars
        elif not settings.pool and conv_norms.is_widening(conv, aval(x).shape, aval(eqn.invars[1]).shape):
            measure, inputs = partial(conv_norms.widening, conv), eqn.invars

    def begin(bias: jax.Array | None, *operands: jax.Array) -> Sequence[Any]:
        shift = 0.0 if bias is None else bias.ravel()
        return normalisation.on_accelerator(settings, measure(*operands), dtype, shift)

    return begin, [bias, *inputs]


def _is_usual(conv: JaxprEqn) -> bool:
    """Over two axes, with channels last, no groups and one type."""
    options, types = conv.params, {aval(x).dtype for x in (*conv.invars, *conv.outvars)}
    whole = options["feature_group_count"] == options["batch_group_count"] == len(types) == 1
    return whole and options["dimension_numbers"] == ((0, 3, 1, 2), (3, 2, 0, 1), (0, 3, 1, 2))


def _settings(conv: JaxprEqn, relu: bool = False) -> convolution.Settings:
    options = conv.params
    window = tuple(aval(conv.invars[1]).shape[axis] for axis in options["dimension_numbers"][1][2:])
    geometry = Geometry(window, options["window_strides"], options["rhs_dilation"], options["padding"])
    return convolution.Settings(geometry, options["lhs_dilation"], relu, precision=options["precision"])


def _convolution(graph: Graph, end: Var) -> Step | None:
    """A convolution, then perhaps each of a bias, batch norm on stored statistics, and a ReLU.

    A 2x2 max pool before the ReLU is moved after it, so that the kernel can apply the ReLU.
    """
    chain = Chain(graph, end)
    relu = chain.take("custom_jvp_call", _is_relu)
    pool = relu and chain.take("reduce_window_max", _halves)
    if affine := _affine(chain):
        chain.take("convert_element_type", _is_cast)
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
    settings = _settings(eqn, relu)
    cancelled = end in graph.centred and not (relu or affine)

    def run(x: jax.Array, kernel: jax.Array, *vectors: Any) -> list[jax.Array]:
        x = jnp.transpose(x, (x_axes[0], *x_axes[2:], x_axes[1])).astype(aval(chain.at).dtype)
        kernel = jnp.transpose(kernel, (*kernel_axes[2:], kernel_axes[1], kernel_axes[0]))
        bias, *norm = (jax.tree.map(jnp.ravel, vector) for vector in vectors)
        if norm:
            centre, offset, *factors = norm
            gain = functools.reduce(jnp.multiply, factors)
            kernel, bias = convolution.fold(kernel, bias, centre, gain, offset)
        elif cancelled and bias is not None:
            bias = lax.stop_gradient(bias)  # it is zero, and summing it would only add noise
        y = convolution.convolve(settings, x, kernel, bias)
        y = jnp.moveaxis(y, range(rank), (y_axes[0], *y_axes[2:], y_axes[1])).astype(aval(end).dtype)
        return [pooling.max_pool_of_any_rank(HALVING, y) if pool else y]

    # The kernels read float32, so weights that were rounded only to suit x are taken as they were.
    kernel = _before_cast(graph, kernel, jnp.float32)
    if bias is not None:
        bias = _before_cast(graph, graph.source(bias, []), jnp.float32)
    norm = [affine.centre, affine.offset, *affine.factors] if affine else []
    return Step(run, [x, kernel, bias, *norm], [end])


def _window(eqn: JaxprEqn) -> Geometry | None:
    """A pool's geometry, if it leaves the first and the last axis alone."""
    names = "window_dimensions", "window_strides", "window_dilation", "padding"
    axes = list(zip(*(eqn.params[name] for name in names), strict=True))
    dilated = {*eqn.params["base_dilation"], *eqn.params["window_dilation"]} != {1}
    if dilated or not 3 <= len(axes) <= 5 or not axes[0] == axes[-1] == (1, 1, 1, (0, 0)):
        return None
    return Geometry(*zip(*axes[1:-1], strict=True))


def _halves(eqn: JaxprEqn) -> bool:
    return _window(eqn) == HALVING


def _joins_norm(eqn: JaxprEqn) -> bool:
    """An accelerator pools before it normalises, so each window must hold a value."""
    if not (native.accelerator() and (pool := _window(eqn))):
        return _halves(eqn)
    return all(0 <= pad < k for pads, k in zip(pool.padding, pool.window, strict=True) for pad in pads)


def _pool(graph: Graph, end: Var) -> Step | None:
    eqn = graph.maker(end, *_POOLS)
    if not eqn or not (geometry := _window(eqn)) or not _fits(eqn.invars[0]):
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
    if native.accelerator() == "gpu" and chain.take("custom_jvp_call", _is_relu) and chain.peek("add"):
        return Step(lambda x: [convolution.rectified(x)], [chain.at], [end])
    return None
