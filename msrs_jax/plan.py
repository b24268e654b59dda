"""Compiles a run's programs for a TPU or GPU without one, and estimates their memory and time."""

import argparse
import contextlib
import inspect
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from msrs_jax import cli
from msrs_jax.config import Config, override
from msrs_jax.config.code import code_of
from msrs_jax.config.loading import ARRAY_KEYS, MODULE, config_to_json, flatten, with_even_batch
from msrs_jax.errors import UserError, require_local
from msrs_jax.planning import isolation
from msrs_jax.planning.hardware import Target

PROGRAMS = ("train", "feed", "validation", "map", "head", "smoothing", "gather")
_SIZES = {
    "bands": "bands",
    "classes": "classes",
    "rows": "rows of the scene, or of a chip",
    "cols": "columns",
    "labels": "labelled pixels, or chips",
    "ratio": "PAN pixels along a multispectral one",
}
_SHOWN = 5  # layers


def plan(
    config: Config,
    device: str,
    *,
    programs: Sequence[str] = PROGRAMS,
    sizes: Mapping[str, int] | None = None,
    network: Any = None,
) -> dict[str, Any]:
    """The estimates for `programs` on a `device` such as "tpu-v5e-8", as `--json` writes them.

    `sizes`, such as {"bands": 8}, describe the data of a config that has no files. `network`, a class or
    "FILE.py:CLASS", replaces the config's. The compiler's process imports your code from its file.
    """
    from msrs_jax.io.held_arrays import file_of, held, release

    config = override(config, {} if network is None else {MODULE: network})
    config = with_even_batch(config, Target.named(device).chips)
    values = flatten(config)
    given: dict[str, Any] = {
        key: _importable(key, x) for key in values if callable(x := code_of(values[key]))
    }
    with contextlib.ExitStack() as stack:
        for key in ARRAY_KEYS:
            if (array := code_of(values[key])) is not None:
                stack.callback(release, name := held(array))
                given[key] = str(file_of(name))
        return _plan(config_to_json(config), given, device, programs, sizes or {})[0]


def _importable(key: str, code: Any) -> str:
    """As FILE.py:NAME. A class from a config's file has no module to ask, so its methods are asked."""
    functions = filter(inspect.isfunction, (code, *(vars(code).values() if inspect.isclass(code) else ())))
    files = [inspect.unwrap(function).__code__.co_filename for function in functions]
    name, module = getattr(code, "__qualname__", ""), getattr(code, "__module__", "")
    if name.isidentifier() and module != "__main__":
        if module != "<run_path>":
            return f"{module}:{name}"
        if file := next((file for file in files if Path(file).is_file()), None):
            return f"{file}:{name}"
    raise UserError(
        f"{key} cannot be imported by the compiler's process. Define it at the top level of a file of its"
        " own, and give it as FILE.py:NAME."
    )


def _plan(
    config: Any, overrides: dict[str, Any], device: str, programs: Sequence[str], sizes: Mapping[str, int]
) -> tuple[dict[str, Any], list[str]]:
    """The estimates, and what the config's data keys name."""
    target = Target.named(device)
    if not programs or set(programs) - set(PROGRAMS):
        raise UserError(f"programs is {programs!r}, but must be a list of some of {', '.join(PROGRAMS)}.")
    isolation.require_compiler(target.chip.platform)
    request = {"config": config, "overrides": overrides, "device": str(target), "sizes": dict(sizes)}
    found = isolation.in_child(request | {"programs": [name for name in PROGRAMS if name in programs]})
    return found, found.pop("inputs")


def lines(found: dict[str, Any]) -> Iterator[str]:
    yield f"Estimates for {found['network']} in {found['precision']} on {found['device']}."
    yield found["estimate"]
    if sizes := found["generated_data"]:
        yield f"The data are generated: {' '.join(f'--{key} {value}' for key, value in sizes.items())}."
    for name in (name for name in PROGRAMS if name in found):
        if not (own := found[name]):
            yield f"\n{name}: this run has no such program."
            continue
        unit, verdict = own["unit"], "fits" if own["fits"] else "DOES NOT FIT"
        yield f"\n{name}: a step of {own['units']:,} {unit} {verdict}."
        if "refusal" in own:
            yield f"  The compiler says: {own['refusal']}"
            continue
        share = f", {own['share_of_peak']:.1%} of peak" if "share_of_peak" in own else ""
        peak, memory = own["peak_bytes"] / 2**30, found["memory_bytes"] / 2**30
        yield f"  estimated step: {own['step_ms']:.3f} ms, {own['per_second']:,} {unit} a second{share}"
        yield f"  estimated memory: {peak:.2f} of {memory:.1f} GiB"
        yield f"  on each device: {own['launches']:,} launches, {own['gigabytes']:.3f} GB read and written"
        for kind, x in own["exchanges"].items():
            size = f"{1e3 * x['gigabytes']:.2f} MB in all"
            yield f"  {kind}: {x['launches']} of {size}, an estimated {x['step_ms']:.3f} ms"
        if own["unknown_loops"]:
            yield f"  loops of unknown length, counted as one trip: {own['unknown_loops']}"
        yield f"  compiled in {own['compile_seconds']:.0f} CPU-seconds; costliest by estimate:"
        for x in own["layers"][:_SHOWN]:
            yield f"  {x['step_ms'] / own['step_ms']:6.1%}  {x['layer']}"
    if whole := found.get("whole_run"):
        yield f"\nwhole run: the host's estimated share is {whole['host_share']:.0%}."
        for side, title in (("host", "CPU seconds of the host"), ("device", "seconds of each device")):
            parts = ", ".join(f"{name} {x:,.2f}" for name, x in whole[f"{side}_seconds"].items())
            yield f"  estimated {title}: {parts or 'none'}"
        if left := [name for name in PROGRAMS if name not in found or "refusal" in (found[name] or {})]:
            yield f"  left out, since they were not compiled: {', '.join(left)}"
        yield f"  {whole['estimate']}"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    cli.add_config_arguments(parser)
    parser.add_argument(
        "--device",
        required=True,
        help="tpu-v4, tpu-v5e, tpu-v5p, tpu-v6e, a100, h100 or l4; add -N for N chips",
    )
    parser.add_argument(
        "--programs", nargs="+", choices=PROGRAMS, default=PROGRAMS, help="those to compile (default: all)"
    )
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write the estimates there")
    parser.add_argument("--overwrite", action="store_true", help="replace a FILE that is not an earlier plan")
    group = parser.add_argument_group("sizes of the data that are generated for a config without files")
    for name, meaning in _SIZES.items():
        group.add_argument(f"--{name}", type=int, metavar="N", help=meaning)


def run(arguments: argparse.Namespace) -> None:
    from msrs_jax.describe import show
    from msrs_jax.io.outputs import Output, claim, files_of
    from msrs_jax.io.own_outputs import Kind
    from msrs_jax.io.seals import write_json

    require_local(arguments.json, "--json")
    sizes = {name: value for name in _SIZES if (value := getattr(arguments, name)) is not None}

    def guard(named: Sequence[str]) -> None:
        code = (arguments.network or "").rpartition(":")[0]
        inputs = [file for text in (arguments.config, code, *named) for file in files_of(text)]
        claim([Output(out, Kind.PLAN)], inputs, overwrite=arguments.overwrite)

    if out := arguments.json and arguments.json.expanduser():
        guard([x for key, x in arguments.overrides.items() if key.startswith("data.")])
    # The config is read in the child alone, since a user's file may start JAX as it is imported.
    found, inputs = _plan(arguments.config, arguments.overrides, arguments.device, arguments.programs, sizes)
    show("\n".join(lines(found)))
    if out:
        guard(inputs)
        write_json(out, found)


if __name__ == "__main__":
    cli.run_command("plan")
