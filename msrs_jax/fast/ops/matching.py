"""What the operations of a traced program are: casts, ReLUs, batch norms, convolutions and pools."""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from msrs_jax.fast.ops import convolution, normalisation
from msrs_jax.fast.ops.graph import Atom, Chain, Graph, aval, variables
from msrs_jax.fast.ops.windows import HALVING, Geometry


def is_cast(eqn: JaxprEqn) -> bool:
    return {aval(atom).dtype.name for atom in (*eqn.invars, *eqn.outvars)} == {"float32", "bfloat16"}


def before_cast(graph: Graph, atom: Atom, dtype: Any) -> Atom:
    eqn = graph.maker(atom, "convert_element_type")
    return eqn.invars[0] if eqn and is_cast(eqn) and aval(eqn.invars[0]).dtype == dtype else atom


_relu = jax.jit(lambda x: jnp.maximum(x, 0))
_relu_tangent = jax.jit(lambda x, dx: lax.select(x > 0, dx, lax.full_like(dx, 0)))


def is_relu(eqn: JaxprEqn) -> bool:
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


def take_affine(chain: Chain) -> _Affine | None:
    start = chain.at
    chain.take("convert_element_type", is_cast)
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


def batch_statistics(chain: Chain, affine: _Affine) -> _Norm | None:
    """The parts of `affine`, if it standardises its input by that input's own mean and variance."""
    graph, x, inside = chain.graph, before_cast(chain.graph, chain.at, jnp.bfloat16), list(chain.eqns)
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


def is_usual(conv: JaxprEqn) -> bool:
    """Over two axes, with channels last, no groups and one type."""
    options, types = conv.params, {aval(x).dtype for x in (*conv.invars, *conv.outvars)}
    whole = options["feature_group_count"] == options["batch_group_count"] == len(types) == 1
    return whole and options["dimension_numbers"] == ((0, 3, 1, 2), (3, 2, 0, 1), (0, 3, 1, 2))


def settings_of(conv: JaxprEqn, relu: bool = False) -> convolution.Settings:
    options = conv.params
    window = tuple(aval(conv.invars[1]).shape[axis] for axis in options["dimension_numbers"][1][2:])
    geometry = Geometry(window, options["window_strides"], options["rhs_dilation"], options["padding"])
    return convolution.Settings(geometry, options["lhs_dilation"], relu, precision=options["precision"])


def window_of(eqn: JaxprEqn) -> Geometry | None:
    """A pool's geometry, if it leaves the first and the last axis alone."""
    names = "window_dimensions", "window_strides", "window_dilation", "padding"
    axes = list(zip(*(eqn.params[name] for name in names), strict=True))
    dilated = {*eqn.params["base_dilation"], *eqn.params["window_dilation"]} != {1}
    if dilated or not 3 <= len(axes) <= 5 or not axes[0] == axes[-1] == (1, 1, 1, (0, 0)):
        return None
    return Geometry(*zip(*axes[1:-1], strict=True))


def halves(eqn: JaxprEqn) -> bool:
    return window_of(eqn) == HALVING
