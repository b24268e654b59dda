"""What the commands share: dispatch, logging and exit status.

A command module has `add_arguments(parser)` and `run(arguments)`, and ends with
`if __name__ == "__main__": cli.run_command("NAME")`. It imports heavy libraries inside its functions,
so that --help and config mistakes answer at once.
"""

import argparse
import importlib
import logging
import os
import sys
import traceback
from collections.abc import Sequence
from typing import NoReturn

from msrs_jax import __version__
from msrs_jax.environment import as_typed
from msrs_jax.errors import Stopped, UserError, describe_os_error
from msrs_jax.parallel import hosts

COMMANDS = {
    "train": "read, split, train, test, map and report",
    "predict": "classify a scene or chips with a trained run",
    "evaluate": "score any class map against labels",
    "compare": "tabulate runs, and test their differences",
    "prepare": "write a run's training records ahead of time",
    "cache": "list and delete prepared records",
    "describe": "show what a raster or label file holds",
    "export": "write a trained network as StableHLO or ONNX",
    "doctor": "check the networks on this machine's devices, and print a report",
    "plan": "compile a run for a TPU or GPU without one, and estimate its cost",
}

_OVERRIDE = "--config."


def main(argv: Sequence[str] | None = None) -> NoReturn:
    """The `msrs` program."""
    argv = list(sys.argv[1:] if argv is None else argv)
    listing = "\n".join(f"  {name:10}{summary}" for name, summary in COMMANDS.items())
    parser = argparse.ArgumentParser(
        prog="msrs", epilog=f"commands:\n{listing}", formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--version", action="version", version=__version__)
    parser.add_argument("command", choices=COMMANDS, metavar="COMMAND", help="see msrs COMMAND --help")
    run_command(parser.parse_args(argv[:1]).command, argv[1:])


def run_command(name: str, argv: Sequence[str] | None = None) -> NoReturn:
    try:
        status = exit_status(name, sys.argv[1:] if argv is None else argv)
    except Exception:
        if not hosts.has_peers():
            raise
        traceback.print_exc()
        print("error: this host failed, or lost another. Relaunch all hosts to resume.", file=sys.stderr)
        status = 1
    if status in (1, 2) and hosts.has_peers():
        # An orderly exit would wait at JAX's shutdown barrier for hosts that may never reach it.
        sys.stderr.flush()
        os._exit(status)
    sys.exit(status)


def exit_status(name: str, argv: Sequence[str]) -> int:
    """Runs a command: 0 when it succeeds, 2 for a problem that the user can mend."""
    module = importlib.import_module(f"msrs_jax.{name}")
    parser = argparse.ArgumentParser(prog=f"msrs {name}", description=module.__doc__, allow_abbrev=False)
    module.add_arguments(parser)
    _log_to_stderr()
    try:
        overrides, rest = _take_overrides(argv) if parser.get_default("overrides") == {} else ({}, argv)
        arguments = parser.parse_args(rest)
        if getattr(arguments, "network", None) is not None:
            overrides["model.module"] = arguments.network
        arguments.overrides = overrides
        return module.run(arguments) or 0
    except UserError as error:
        message = str(error)
    except OSError as error:
        message = describe_os_error(error)
    except Stopped as stop:
        print(stop, file=sys.stderr)
        return 128 + stop.signal
    except KeyboardInterrupt:
        return 130
    print(f"error: {as_typed(message)}", file=sys.stderr)
    return 2


def add_config_arguments(parser: argparse.ArgumentParser, required: bool = True) -> None:
    parser.add_argument(
        "--config",
        required=required,
        metavar="FILE_OR_NAME",
        help="a config file, or a shipped config's name; change any key with --config.KEY=VALUE",
    )
    add_network_argument(parser, "a Flax module that replaces the config's network")
    parser.set_defaults(overrides={})


def add_network_argument(
    parser: argparse.ArgumentParser, meaning: str = "your own network, if the run was trained with one"
) -> None:
    parser.add_argument("--network", metavar="FILE.py:CLASS", help=f"{meaning}; or package.module:CLASS")


def _take_overrides(argv: Sequence[str]) -> tuple[dict[str, str], list[str]]:
    overrides, rest, words = {}, [], iter(argv)
    for word in words:
        if not word.startswith(_OVERRIDE):
            rest.append(word)
            continue
        key, equals, value = word.removeprefix(_OVERRIDE).partition("=")
        if not equals and (value := next(words, "--")).startswith("--"):
            raise UserError(f"{word} has no value. Write {word}=VALUE.")
        overrides[key] = value
    return overrides, rest


class _Lines(logging.Handler):
    """Writes messages above the progress bar."""

    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm

        from msrs_jax.progress import run_label

        prefix = run_label() + ("warning: " if record.levelno >= logging.WARNING else "")
        tqdm.write(prefix + as_typed(record.getMessage()), file=sys.stderr)


def _log_to_stderr() -> None:
    logger = logging.getLogger("msrs_jax")
    logger.handlers = [_Lines()]
    logger.setLevel(logging.INFO)
    logger.propagate = False
