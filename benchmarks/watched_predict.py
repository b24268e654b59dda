"""`predict`, saying when its first tile starts and ends. Its first argument is how many tiles to classify.

Later tiles are read, refined and written as ever, but take the last result. That shows the memory of a map
which the network would need hours for, and says nothing of its time. 0 classifies every tile.
"""

import functools
import sys
from collections.abc import Callable
from typing import Any

from msrs_jax import cli, runtime


def watch(limit: int) -> None:
    import jax
    from jax._src.interpreters import pxla

    from msrs_jax.inference import mapping

    make, execute, count = mapping.Mapper.__init__, pxla.ExecuteReplicated.__call__, 0
    results: list[Any] = []

    def starting(*arguments: Any) -> Any:
        pxla.ExecuteReplicated.__call__ = execute  # type: ignore[method-assign]
        print("First tile starts", file=sys.stderr, flush=True)
        return execute(*arguments)

    def watched(program: Callable[..., Any], *arguments: Any) -> Any:
        nonlocal count
        if not count:  # compiling comes first
            pxla.ExecuteReplicated.__call__ = starting  # type: ignore[method-assign]
        if not limit or count < limit:
            results[:] = [program(*arguments)]
        if not count:
            jax.block_until_ready(results)
            print("First tile ends", file=sys.stderr, flush=True)
        count += 1
        return results[0]

    def watching(mapper: Any, *arguments: Any) -> None:
        make(mapper, *arguments)
        mapper.program = functools.partial(watched, mapper.program)

    mapping.Mapper.__init__ = watching  # type: ignore[method-assign,assignment]


if __name__ == "__main__":
    start = runtime.start

    def start_and_watch(*arguments: Any, **options: Any) -> None:
        start(*arguments, **options)
        watch(int(sys.argv[1]))

    runtime.start = start_and_watch
    cli.run_command("predict", sys.argv[2:])
