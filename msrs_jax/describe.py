"""Shows what a file holds, as the other commands will read it."""

import argparse
import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from msrs_jax import cli

FORMAT_VERSION = 1


def describe(path: str | Path) -> dict[str, Any]:
    """Size, bands, scales, type, CRS, nodata, variables and label counts, as a dict that JSON can hold.

    `kind` is "raster", "arrays" (several variables), "vector", "classes" (a CSV), "chips" (a folder) or
    "scenes" (a folder or archive of several, with each one's name, image and split).
    """
    from msrs_jax.datasets.bucket_inputs import local_input
    from msrs_jax.reporting.file_summary import summarise

    return {"format_version": FORMAT_VERSION, "path": str(path), **summarise(str(local_input(path)))}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "path", help="an image, a product folder, labels, a map, a classes CSV, scenes or chips"
    )
    parser.add_argument("--json", action="store_true", help="print JSON")


def run(arguments: argparse.Namespace) -> None:
    found = describe(arguments.path)
    if arguments.json:
        print(json.dumps(found, indent=2, allow_nan=False))
    else:
        show(
            "\n".join(
                _lines({key: found[key] for key in found if key not in ("format_version", "transform")})
            )
        )


def show(text: str) -> None:
    """Prints users' text, escaping what the terminal's encoding cannot hold."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))


def _lines(facts: dict[str, Any], indent: str = "") -> Iterator[str]:
    for key, value in facts.items():
        title = indent + key.replace("_", " ")
        if not (isinstance(value, list) and value and isinstance(value[0], dict)):
            yield f"{title:<20}{_text(value)}"
            continue
        yield title
        if any(isinstance(cell, list) for row in value for cell in row.values()):
            for row in value:
                yield f"{indent}  {row['name']}"
                yield from _lines(
                    {k: v for k, v in row.items() if k not in ("name", "transform")}, indent + "    "
                )
            continue
        columns = [column for column in value[0] if any(row[column] is not None for row in value)]
        table = [columns, *([_text(row[column]) for column in columns] for row in value)]
        widths = [max(map(len, cells)) for cells in zip(*table, strict=True)]
        for cells in table:
            yield "  ".join([indent, *map(str.ljust, cells, widths)]).rstrip()


def _text(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(_text, value)) or "none"
    return "none" if value is None else f"{value:.10g}" if isinstance(value, float) else str(value)


if __name__ == "__main__":
    cli.run_command("describe")
