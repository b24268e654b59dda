"""Runs side by side: a column of scores for each method, and paired tests between columns."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from msrs_jax.errors import UserError, some
from msrs_jax.evaluation.metrics import OVERALL, brief, deviation, mean
from msrs_jax.evaluation.paired import holm, pair_tallies, paired_test
from msrs_jax.evaluation.predictions import BARE, MAP, RIVAL, SKIPPED
from msrs_jax.evaluation.stored_runs import Run, Series, find_series

FIGURES = (*OVERALL, "parameters", "train_seconds", "map_seconds")
ClassKey = tuple[int, str]  # a class's id and name


@dataclass(eq=False)
class Column:
    """The maps of some runs, or their bare networks, or their rivals."""

    label: str
    series: Series
    method: str

    def scores(self, run: Run) -> dict[str, Any]:
        if self.method == RIVAL:  # chips have only the classical baseline, as the first release's scenes had
            baselines = run.metrics.get("baselines", {})
            return dict(baselines.get(RIVAL) or baselines.get("classical", {}))
        return brief(run.metrics) if self.method == MAP else dict(run.metrics.get(BARE, {}))

    @cached_property
    def _figures(self) -> list[dict[Any, Any]]:
        each = []
        for run in self.series.runs:
            scores, training = self.scores(run), run.metrics.get("training", {})
            classes = zip(run.classes.ids, run.classes.names, strict=True)
            found: dict[Any, Any] = dict(zip(classes, scores.get("producer_accuracies", ()), strict=False))
            if self.method != RIVAL:
                found |= {"parameters": training.get("parameters"), "train_seconds": training.get("seconds")}
            if self.method == MAP:
                found["map_seconds"] = run.metrics.get("mapping", {}).get("seconds")
            each.append(found | scores)
        return each

    def values(self, key: str | ClassKey) -> list[float | None]:
        """For each run: one of FIGURES, or a class's accuracy."""
        return [figures.get(key) for figures in self._figures]

    def summary(self) -> dict[str, Any]:
        def over_runs(statistic: Any) -> dict[str, Any]:
            classes = {
                key[0]: statistic(self.values(key)) for key in self._figures[0] if isinstance(key, tuple)
            }
            return {**{key: statistic(self.values(key)) for key in FIGURES}, "classes": classes}

        paper = self.series.paper if self.method == MAP else {}
        return {**over_runs(mean), "std": over_runs(deviation), "runs": len(self.series.runs), "paper": paper}


@dataclass
class Comparison:
    columns: list[Column]
    differences: list[dict[str, Any]]  # "one" and "other" are labels; then `paired_test`, or "refused"
    unfinished: list[Path]


def compare_runs(
    folders: Sequence[str | Path], against: str | None = None, all_pairs: bool = False
) -> Comparison:
    """Tests each column against the one that is labelled `against`, or else the first."""
    found = find_series(folders)
    unfinished = [folder for series in found for folder in series.unfinished]
    if not (maps := [Column(series.label, series, MAP) for series in found if series.runs]):
        raise UserError(
            f"No run is finished: {some([*map(str, unfinished or folders)])}. Repeat the train command."
        )
    if against not in (None, *(labels := [column.label for column in maps])):
        raise UserError(
            f"No finished column is called {against!r}. Give --against one of: {'; '.join(labels)}."
        )
    bare = [Column(f"{c.label}, bare", c.series, BARE) for c in maps if BARE in c.series.runs[0].metrics]
    rivals = [Column(f"rival of {c.label}", c.series, RIVAL) for c in maps]
    rivals = [rival for rival in rivals if rival.values("oa")[0] is not None]
    distinct: dict[str, Column] = {}  # runs that share their splits often share their rival
    for rival in rivals:
        facts = [(run.classes, rival.scores(run) | {"map_oa": None}) for run in rival.series.runs]
        rival.label = distinct.setdefault(str(facts), rival).label
    for rival in rivals if len(distinct) == 1 else ():
        rival.label = "rival"

    first = maps[labels.index(against or labels[0])]
    own = [(c, x) for c in (maps if all_pairs else [first]) for x in bare + rivals if x.series is c.series]
    differences = []
    for family in (_pairs(maps, first.series, all_pairs), _pairs(bare, first.series, all_pairs), own):
        rows = [{"one": one.label, "other": other.label, **_test(one, other)} for one, other in family]
        tested = [row for row in rows if "p" in row]
        for row, adjusted in zip(tested, holm([row["p"] for row in tested]), strict=True):
            row["holm_p"] = adjusted
        differences += rows
    return Comparison([*maps, *bare, *distinct.values()], differences, unfinished)


def _pairs(columns: list[Column], first: Series, all_pairs: bool) -> Iterator[tuple[Column, Column]]:
    """Each with the first and, if they share no test set, with the next that does share one."""
    for at, column in enumerate(columns := sorted(columns, key=lambda column: column.series is not first)):
        for other in columns[:at]:
            shared = bool(_matched(column.series, other.series))
            if all_pairs or shared or other is columns[0]:
                yield column, other
            if shared and not all_pairs:
                break


def _matched(one: Series, other: Series) -> list[tuple[Run, Run]]:
    """Runs with the same test pixels, each used once. Equal seeds go together first."""
    pairs = [
        (a, b)
        for a, b in itertools.product(one.runs, other.runs)
        if isinstance(a.test_set, str) and a.test_set == b.test_set
    ]
    matched: list[tuple[Run, Run]] = []
    for a, b in sorted(pairs, key=lambda pair: pair[0].config.get("seed") != pair[1].config.get("seed")):
        if all(a is not x and b is not y for x, y in matched):
            matched.append((a, b))
    return matched


def _test(one: Column, other: Column) -> dict[str, Any]:
    if not (matched := _matched(one.series, other.series)):
        unknown = [
            run.test_set for run in one.series.runs + other.series.runs if not isinstance(run.test_set, str)
        ]
        differ = "Their test pixels or labels differ. Train them in one sweep, or on one stored split."
        return {"refused": str(unknown[0]) if unknown else differ}
    by_group: dict[tuple[str, Any], np.ndarray] = defaultdict(lambda: np.zeros((len(matched), 3), np.int64))
    for seed, (run, twin) in enumerate(matched):
        for a, b in zip(run.parts(), twin.parts(), strict=True):
            if one.method not in a.predicted or other.method not in b.predicted:
                return {
                    "refused": "The runs are of an earlier release, which kept only their maps' predictions."
                }
            x, y = a.predicted[one.method], b.predicted[other.method]
            both = (x != SKIPPED) & (y != SKIPPED)
            groups, tallies = pair_tallies((x == a.truth)[both], (y == b.truth)[both], b.groups[both])
            for group, tally in zip(groups.tolist(), tallies, strict=True):
                by_group[a.name, group][seed] = tally
    return paired_test(np.stack(list(by_group.values()), 1))
