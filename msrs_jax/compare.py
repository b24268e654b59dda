"""Prints the table of some runs or sweeps, and tests their differences in pairs."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from msrs_jax import cli
from msrs_jax.describe import show

if TYPE_CHECKING:
    from msrs_jax.evaluation.comparison import Comparison


def compare(
    *runs: str | Path,
    out: str | Path | Sequence[str | Path] = (),
    against: str | None = None,
    all_pairs: bool = False,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Compares the folders of sweeps, of repeated runs and of single runs, and writes any files in `out`.

    Returns "columns", with each one's figures by its label; "differences"; the "unfinished" runs; and
    the printed "text". Accuracies and their differences are fractions, as in metrics.json.
    """
    from msrs_jax.evaluation.comparison import compare_runs
    from msrs_jax.io.outputs import Output, claim
    from msrs_jax.io.own_outputs import Kind
    from msrs_jax.reporting.tables import as_text

    paths = [Path(name).expanduser() for name in ([out] if isinstance(out, str | Path) else out)]
    claim([Output(file, Kind.COMPARISON) for path in paths for file in _files(path)], overwrite=overwrite)
    comparison = compare_runs(runs, against, all_pairs)
    for path in paths:
        _write(path, comparison)
    return {
        "columns": {column.label: column.summary() for column in comparison.columns},
        "differences": comparison.differences,
        "unfinished": comparison.unfinished,
        "text": as_text(comparison),
    }


def _files(path: Path) -> list[Path]:
    """A CSV holds one table, so the differences get a file of their own."""
    return [path, path.with_stem(f"{path.stem}_differences")] if path.suffix.lower() == ".csv" else [path]


def _write(path: Path, comparison: "Comparison") -> None:
    from msrs_jax.io.atomic import write_text
    from msrs_jax.io.seals import sealing_beside
    from msrs_jax.io.tables import write_table
    from msrs_jax.reporting import tables
    from msrs_jax.reporting.comparison_page import as_html

    if form := {".md": tables.as_markdown, ".tex": tables.as_latex, ".html": as_html}.get(
        path.suffix.lower()
    ):
        text = form(comparison).encode(errors="replace").decode()  # a path may not be valid UTF-8
        with sealing_beside(path):
            write_text(path, text)
        return
    for file, (header, *rows) in zip(_files(path), tables.csv_rows(comparison), strict=True):
        with sealing_beside(file):
            write_table(file, header, rows)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("runs", nargs="+", metavar="RUN", help="the folder of a sweep, of repeated runs, or of one run")
    add(
        "--out",
        action="append",
        default=[],
        metavar="FILE",
        help="also write .csv, .md, .tex or .html; may be repeated",
    )
    add(
        "--against",
        metavar="LABEL",
        help="the column that the others are tested against (default: the first)",
    )
    add("--all-pairs", action="store_true", help="test every column against every other")
    add("--overwrite", action="store_true", help="replace even a file that is not ours")


def run(arguments: argparse.Namespace) -> None:
    options = {name: getattr(arguments, name) for name in ("out", "against", "all_pairs", "overwrite")}
    show(compare(*arguments.runs, **options)["text"])


if __name__ == "__main__":
    cli.run_command("compare")
