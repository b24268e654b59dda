"""The tables of a comparison, for the terminal and as CSV, Markdown and LaTeX."""

import re
import shutil
import textwrap
from collections.abc import Iterator
from typing import Any, NamedTuple

from msrs_jax.errors import some
from msrs_jax.evaluation.comparison import Column, Comparison
from msrs_jax.evaluation.metrics import deviation, mean
from msrs_jax.evaluation.predictions import BARE, MAP, RIVAL
from msrs_jax.io.tables import tidy

_OVERALL = {
    "oa": ("OA (%)", 100, 2),
    "aa": ("AA (%)", 100, 2),
    "kappa": ("kappa", 1, 4),
}  # with scale and digits
_COSTS = {
    "parameters": ("parameters", 1, 0),
    "train_seconds": ("seconds to train", 1, 1),
    "map_seconds": ("seconds to map", 1, 1),
}
_DIFFERENCES = ("difference", "low", "high", "p", "holm_p", "seeds", "groups", "mcnemar_z", "mcnemar_p")
_LATEX = {c: "\\" + c for c in "&%$#_{}"} | {c: "{" + c + "}" for c in "[]*`"}
_LATEX |= {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    '"': r"\texttt{\char34}",
}
_LATEX |= {"<": "$<$", ">": "$>$", "|": "$|$", "±": r"$\pm$", "×": r"$\times$", "−": "$-$", "–": "--"}


class Row(NamedTuple):
    name: str
    digits: int
    figures: list[tuple[float | None, float | None]]  # each column's mean and deviation
    ranked: bool = False  # whether the highest is the best


class Cell(NamedTuple):
    text: str
    bold: bool = False


class Table(NamedTuple):
    title: str
    header: list[str]
    sections: list[list[list[Cell]]]  # rules go between them
    notes: list[str]


def score_rows(columns: list[Column]) -> list[list[Row]]:
    """The sections of the table of scores: classes, overall figures, the paper's, and costs."""

    def row(key: Any, name: str, scale: int, digits: int, ranked: bool = True) -> Row:
        each = [[None if x is None else scale * x for x in column.values(key)] for column in columns]
        return Row(name, digits, [(mean(x), deviation(x) if digits else None) for x in each], ranked)

    def paper(key: str, name: str, scale: int, digits: int) -> Row:
        each = [column.series.paper.get(key) if column.method == MAP else None for column in columns]
        return Row(f"paper's {name}", digits, [(x and scale * x, None) for x in each])

    tables = [run.classes for column in columns for run in column.series.runs]
    classes = dict.fromkeys(key for table in tables for key in zip(table.ids, table.names, strict=True))
    names = [name for _, name in classes]
    papers = [paper(key, *form) for key, form in _OVERALL.items()]
    runs = Row("runs", 0, [(len(column.series.runs), None) for column in columns])
    sections = [
        [row((i, name), name if names.count(name) == 1 else f"{name} ({i})", 100, 2) for i, name in classes],
        [row(key, *form) for key, form in _OVERALL.items()],
        [row for row in papers if any(value is not None for value, _ in row.figures)],
        [*(row(key, *form, ranked=False) for key, form in _COSTS.items()), runs],
    ]
    return [section for section in sections if section]


def tables_of(comparison: Comparison) -> list[Table]:
    def cells(row: Row) -> list[Cell]:
        best = max((value for value, _ in row.figures if value is not None), default=None)
        form = f"{{:,.{row.digits}f}}".format
        return [Cell(row.name)] + [
            Cell("–")
            if value is None
            else Cell(
                form(value) + ("" if spread is None else f" ± {form(spread)}"), row.ranked and value == best
            )
            for value, spread in row.figures
        ]

    columns = comparison.columns
    sections = [list(map(cells, section)) for section in score_rows(columns)]
    tables = [
        Table("Scores", ["class", *(c.label for c in columns)], sections, list(_score_notes(comparison)))
    ]
    if rows := comparison.differences:
        header = ["pair", "difference", "95% interval", "p", "Holm's p", "seeds", "groups", "McNemar's z"]
        tables.append(
            Table("Differences in OA", header, [list(map(_difference, rows))], list(_test_notes(rows)))
        )
    return tables


def _difference(row: dict[str, Any]) -> list[Cell]:
    def points(key: str) -> str:
        return f"{100 * row[key]:+.2f}".replace("-", "−")

    def chance(key: str) -> str:
        return "< 0.001" if row[key] < 0.001 else f"{row[key]:.3f}"

    if "refused" in row:
        return list(map(Cell, [_pair(row), "not tested", *"–" * 6]))
    test = [f"{points('low')} to {points('high')}", chance("p"), chance("holm_p")] if "p" in row else "–" * 3
    rest = [str(row["seeds"]), f"{row['groups']:,}", f"{row['mcnemar_z']:+.2f}".replace("-", "−")]
    return [
        Cell(_pair(row)),
        Cell(points("difference"), row.get("holm_p", 1) < 0.05),
        *map(Cell, [*test, *rest]),
    ]


def _pair(row: dict[str, Any]) -> str:
    return f"{row['one']} − {row['other']}"


def _score_notes(comparison: Comparison) -> Iterator[str]:
    columns = comparison.columns
    yield "Classes show producer's accuracy (%). Figures are means ± standard deviations over the runs."
    if any(column.method == BARE for column in columns):
        yield "A bare column scores the network without the head and the smoothing that its map has."
    for column in columns:
        if column.method == RIVAL:
            each = [column.scores(run) for run in column.series.runs]
            methods = "; or ".join(dict.fromkeys(scores["method"] for scores in each if scores))
            sampled = ", scored on a sample of the test set" * any(
                scores.get("subsampled") for scores in each
            )
            yield f"The {column.label}: {methods}{sampled}."
    if sources := dict.fromkeys(filter(None, (column.series.paper.get("source") for column in columns))):
        yield f"The paper's figures: {'; '.join(sources)}."
    if comparison.unfinished:
        yield f"Unfinished, and so left out: {some([*map(str, comparison.unfinished)])}."


def _test_notes(rows: list[dict[str, Any]]) -> Iterator[str]:
    if tested := [row for row in rows if "refused" not in row]:
        yield (
            "Differences are in points, on the same test pixels, over the seeds that share them. The interval"
            " and p count the luck of the seeds and of the groups: polygons, regions, scenes or chips."
            " Holm's p allows for the number of tests; over 0.05, these runs cannot tell the two apart."
        )
        yield (
            "McNemar's z, significant past ±1.96, takes every pixel as independent and ignores the seeds, so"
            " it finds differences that are not there. Do not decide by it."
        )
    if any(row["seeds"] == 1 for row in tested):
        yield "With one seed, a test compares two results, not two methods: another seed may reverse it."
    if any("p" not in row for row in tested):
        yield "One group is too few to resample. Test on more scenes or polygons."
    for reason in dict.fromkeys(row["refused"] for row in rows if "refused" in row):
        yield f"Not tested: {'; '.join(_pair(row) for row in rows if row.get('refused') == reason)}. {reason}"


def csv_rows(comparison: Comparison) -> tuple[list[list[Any]], list[list[Any]]]:
    """The two tables with their headers, as unrounded numbers."""
    header = ["measure", *(c.label + end for c in comparison.columns for end in ("", " sd"))]
    rows = [row for section in score_rows(comparison.columns) for row in section]
    scores = [[row.name, *(x for pair in row.figures for x in pair)] for row in rows]
    keys = ("one", "other", *_DIFFERENCES, "refused")
    differences = [
        [
            "OA (%)",
            *(100 * row[key] if key in row and key in _DIFFERENCES[:3] else row.get(key) for key in keys),
        ]
        for row in comparison.differences
    ]
    return [header, *scores], [["measure", *keys], *differences]


def as_text(comparison: Comparison) -> str:
    """Columns that do not fit the terminal go on in a further block."""
    lines, room = [], shutil.get_terminal_size((120, 0)).columns
    for table in tables_of(comparison):
        sections = [
            [list(map(tidy, table.header))],
            *([[tidy(c.text) for c in row] for row in s] for s in table.sections),
        ]
        widths = [max(map(len, column)) for column in zip(*(row for s in sections for row in s), strict=True)]
        blocks: list[list[int]] = [[]]
        for at in range(1, len(widths)):
            if blocks[-1] and widths[0] + sum(widths[k] + 2 for k in (*blocks[-1], at)) > room:
                blocks.append([])
            blocks[-1].append(at)
        for block in blocks:
            rule = "-" * (widths[0] + sum(widths[k] + 2 for k in block))
            for section in sections:
                lines += [
                    row[0].ljust(widths[0]) + "".join(row[k].rjust(widths[k] + 2) for k in block)
                    for row in section
                ]
                lines.append("" if section is sections[-1] else rule)
        lines += [
            textwrap.fill(tidy(note), room, break_long_words=False, break_on_hyphens=False)
            for note in table.notes
        ]
        lines.append("")
    return "\n".join(lines[:-1])


def as_markdown(comparison: Comparison) -> str:
    def plain(text: str) -> str:
        return re.sub(
            r"[\\`*\[\]<>|&~$@]|(?<![^\W_])_|_(?![^\W_])|:(?=\S)|(?<=www)\.", r"\\\g<0>", tidy(text)
        )

    lines = ["<!-- msrs compare -->"]
    for table in tables_of(comparison):
        body = [
            [f"**{plain(c.text)}**" if c.bold else plain(c.text) for c in row]
            for s in table.sections
            for row in s
        ]
        rows = [list(map(plain, table.header)), ["---", *["---:"] * (len(table.header) - 1)], *body]
        lines += ["", *(f"| {' | '.join(row)} |" for row in rows), "", *map(plain, table.notes)]
    return "\n".join(lines) + "\n"


def as_latex(comparison: Comparison) -> str:
    """Floats to \\input, which shrink to fit the page."""

    def plain(text: str) -> str:
        return "".join(_LATEX.get(c, c) for c in re.sub("-(?=-)", "-\0", tidy(text))).replace("\0", "{}")

    def line(row: list[Cell]) -> str:
        return " & ".join(rf"\textbf{{{plain(c.text)}}}" if c.bold else plain(c.text) for c in row) + r" \\"

    lines = [r"% msrs compare; needs \usepackage{graphicx}"]
    for table in tables_of(comparison):
        lines += [r"\begin{table*}", r"\centering\footnotesize", rf"\caption{{{table.title}.}}"]
        lines.append(r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%")
        lines += [rf"\begin{{tabular}}{{l{'r' * (len(table.header) - 1)}}}", r"\hline"]
        for section in ([list(map(Cell, table.header))], *table.sections):
            lines += [*map(line, section), r"\hline"]
        lines += [r"\end{tabular}}", r"\par\smallskip\raggedright", *map(plain, table.notes), r"\end{table*}"]
    return "\n".join(lines) + "\n"
