"""Faster layers for any Flax code: it is traced as it is written, and its program is rewritten."""

import functools
import inspect
import logging
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from flax import nnx

from msrs_jax.fast.cpu import native
from msrs_jax.fast.ops.rewriting import evaluate

Module = TypeVar("Module", bound=nnx.Module)

_NODES = (nnx.Pytree, nnx.Variable)
_VALUES = (jax.Array, np.ndarray, np.generic, int, float, complex, str)


def give_kernels(module: Module) -> Module:
    """Makes the methods of `module`, and of each module in it, run `with_kernels`. It changes in place."""
    for node in _modules(module):
        _retyped(node)
    return module


def plain_class(module: nnx.Module) -> type:
    """A module's class, as it was before `give_kernels`."""
    return vars(type(module)).get("_plain_class", type(module))


def with_kernels(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, with this platform's fastest form of its convolutions, batch norms and pools.

    Its arguments may be anything, and updates to their variables are kept. A call that cannot be traced
    apart from its caller runs as it is, and modules from `give_kernels` then get the kernels one by one.
    """

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        if native.enabled() or native.accelerator():
            try:
                finish = _traced(function, args, kwargs)
            except Exception as error:  # if it is the user's own, the plain call raises it again
                logging.getLogger(__name__).debug("%s runs layer by layer: %r", function, error)
            else:
                return finish()
        return function(*args, **kwargs)

    return call


def _traced(function: Callable[..., Any], args: tuple, kwargs: dict) -> Callable[[], Any]:
    """Traces a call on copies of its modules, and gives a function that carries it out."""
    nodes = [leaf for leaf in _leaves((args, kwargs)) if isinstance(leaf, _NODES)]
    graph, state = nnx.split(nodes)
    kept: list[Any] = []

    def call() -> list[jax.Array]:
        copies = nnx.merge(graph, jax.tree.map(lambda x: x, state))  # `copy=True` would copy references too
        for node in _modules(copies):
            object.__setattr__(node, "__class__", plain_class(node))
        spare = iter(copies)
        given = _map(lambda leaf: next(spare) if isinstance(leaf, _NODES) else leaf, (args, kwargs))
        (structure, before), arguments = _snapshot(copies), _leaves(given)
        result = function(*given[0], **given[1])
        new_structure, after = _snapshot(copies)
        if new_structure != structure or list(map(id, _leaves(given))) != list(map(id, arguments)):
            raise ValueError("it changes an attribute or an argument")
        kept[:] = result, {i: new for i, new in enumerate(after) if new is not before[i]}
        if not all(isinstance(leaf, _VALUES) for leaf in _leaves(kept)):
            raise ValueError("it returns an object that may hide arrays")
        return [leaf for leaf in _leaves(kept) if isinstance(leaf, jax.core.Tracer)]

    program, held = jax.make_jaxpr(call)(), nnx.to_flat_state(state).leaves
    if not all(isinstance(held[i], nnx.Variable) for i in kept[1]):
        raise ValueError("it replaces an array that is no variable")

    def finish() -> Any:
        values = iter(evaluate(program.jaxpr, program.consts))
        result, updates = _map(lambda x: next(values) if isinstance(x, jax.core.Tracer) else x, kept)
        for i, value in updates.items():
            held[i].set_raw_value(value)
        return result

    return finish


def _snapshot(nodes: list[Any]) -> tuple[Any, list[Any]]:
    graph, state = nnx.split(nodes)
    held = nnx.to_flat_state(state).leaves
    return graph, [x.get_raw_value() if isinstance(x, nnx.Variable) else x for x in held]


def _map(function: Callable[[Any], Any], tree: Any) -> Any:
    """`jax.tree.map`, but a module is a leaf, and a dict keeps its order."""

    def each(x: Any) -> Any:
        return {key: _map(function, value) for key, value in x.items()} if type(x) is dict else function(x)

    return jax.tree.map(each, tree, is_leaf=lambda x: type(x) is dict or isinstance(x, _NODES))


def _leaves(tree: Any) -> list[Any]:
    found: list[Any] = []
    _map(lambda leaf: found.append(leaf) or leaf, tree)  # type: ignore[func-returns-value]
    return found


def _modules(root: Any) -> list[nnx.Module]:
    return [node for _, node in nnx.iter_graph(root) if isinstance(node, nnx.Module)]


class _Unannounced(nnx.Module):
    """Registers a subclass with Flax, and keeps it from a user's own `__init_subclass__`."""

    def __init_subclass__(cls: Any) -> None:
        cls._pytree__nodes = cls._plain_class._pytree__nodes  # not this class's, which comes first
        nnx.Module.__init_subclass__.__func__(cls, pytree=cls._plain_class._pytree__is_pytree)

    def __reduce_ex__(self: Any, protocol: Any) -> tuple[Any, ...]:
        """Pickle cannot find the subclass by its name."""
        return _retyped, (object.__new__(plain_class(self)),), self.__getstate__()


@functools.cache
def _subclass(plain: type) -> type:
    """It holds no code of its own: each method looks up the plain class's when it is called."""
    public = [name for name in dir(plain) if not (name.startswith("_") or hasattr(nnx.Module, name))]
    members: dict[str, Any] = {
        name: _method(plain, name)
        for name in {"__call__", *public}.intersection(dir(plain))
        if inspect.isfunction(inspect.getattr_static(plain, name))
    }
    if not members or plain in (nnx.List, nnx.Dict):
        return plain
    members |= {name: getattr(plain, name) for name in ("__module__", "__qualname__", "__doc__")}
    return type(plain)(plain.__name__, (_Unannounced, plain), {**members, "_plain_class": plain})


def _retyped(module: Module) -> Module:
    object.__setattr__(module, "__class__", _subclass(plain_class(module)))
    return module


def _method(plain: type, name: str) -> Callable[..., Any]:
    @functools.wraps(getattr(plain, name))
    def method(self: nnx.Module, /, *args: Any, **kwargs: Any) -> Any:
        function = getattr(plain, name)
        arrays = [x for x in _leaves((args, kwargs)) if isinstance(x, jax.Array | np.ndarray)]
        whole = arrays and (_has_tracers(arrays) or _has_tracers(nnx.state(self)) or len(_modules(self)) == 1)
        # An eager call goes layer by layer, so that prints and hooks between the layers see values.
        return (with_kernels(function) if whole else function)(self, *args, **kwargs)

    return method


def _has_tracers(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
