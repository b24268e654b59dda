"""Accuracy figures from class positions, for one run and for several."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from msrs_jax.io.classes import ClassTable

OVERALL = ("oa", "aa", "kappa", "miou")
PER_CLASS = ("producer_accuracy", "user_accuracy", "f1", "iou")
ROLES = ("train", "validation", "test", "unused")
_CHUNK = 1 << 21


def ratio(part: float | np.integer, whole: float) -> float | None:
    """part / whole, or None where that is undefined."""
    return float(part / whole) if whole else None


def mean(values: Sequence[float | None]) -> float | None:
    """The mean of the values that are defined."""
    known = [value for value in values if value is not None]
    return ratio(sum(known), len(known))


def deviation(values: Sequence[float | None]) -> float | None:
    """The sample standard deviation of the values that are defined."""
    known = [value for value in values if value is not None]
    return float(np.std(known, ddof=1)) if len(known) > 1 else None


def count_pairs(truth: np.ndarray, predicted: np.ndarray, count: int) -> np.ndarray:
    """(classes, 1 + classes): a row for each true class; column 0 counts what was left unmapped."""
    if truth.shape != predicted.shape:
        raise ValueError(f"{truth.size} labels against {predicted.size} predictions")
    for values, least in ((truth, 0), (predicted, -1)):
        if values.size and not least <= values.min() <= values.max() < count:
            raise ValueError(f"class positions must lie between {least} and {count - 1}")
    tally = np.zeros(count * (count + 1), np.int64)
    for start in range(0, truth.size, _CHUNK):
        rows, cols = (values[start : start + _CHUNK].astype(np.int64) for values in (truth, predicted))
        tally += np.bincount(rows * (count + 1) + cols + 1, minlength=tally.size)
    return tally.reshape(count, count + 1)


def score(truth: np.ndarray, predicted: np.ndarray, classes: ClassTable) -> dict[str, Any]:
    """Scores (n,) class positions. A predicted -1 (unmapped) is wrong; an undefined figure is None."""
    return score_tally(count_pairs(np.ravel(truth), np.ravel(predicted), len(classes)), classes)


def score_tally(tally: np.ndarray, classes: ClassTable) -> dict[str, Any]:
    """The same from a `count_pairs`, or from the sum of several."""
    confusion = tally[:, 1:]
    # Python integers, because kappa's products pass 2**63 on scenes of a few gigapixels.
    support, mapped, right = tally.sum(1).tolist(), confusion.sum(0).tolist(), np.diag(confusion).tolist()
    total = sum(support)
    chance = sum(row * col for row, col in zip(support, mapped, strict=True))
    rows: list[dict[str, Any]] = [
        {
            "id": int(classes.ids[k]),
            "name": classes.names[k],
            "colour": classes.colours[k],
            "support": support[k],
            "producer_accuracy": ratio(right[k], support[k]),
            "user_accuracy": ratio(right[k], mapped[k]),
            "f1": ratio(2 * right[k], support[k] + mapped[k]),
            "iou": ratio(right[k], support[k] + mapped[k] - right[k]),
        }
        for k in range(len(classes))
    ]
    return {
        "oa": ratio(sum(right), total),
        "aa": mean([row["producer_accuracy"] for row in rows]),
        "kappa": ratio(total * sum(right) - chance, total * total - chance),
        "miou": mean([row["iou"] for row in rows]),
        "support": total,
        "unmapped": int(tally[:, 0].sum()),
        "classes": rows,
        "confusion": confusion.tolist(),
    }


def baseline_scores(
    method: str, truth: np.ndarray, predicted: np.ndarray, classes: ClassTable, *, subsampled: bool
) -> dict[str, Any]:
    """An entry of "baselines" in metrics.json."""
    scores = score(truth, predicted, classes)
    return {"method": method, **brief(scores), "support": scores["support"], "subsampled": subsampled}


def brief(scores: dict[str, Any]) -> dict[str, Any]:
    """What a table needs of a `score`."""
    accuracies = [row["producer_accuracy"] for row in scores["classes"]]
    return {**{key: scores[key] for key in OVERALL}, "producer_accuracies": accuracies}


def median_scene(rows: Sequence[dict[str, Any]]) -> int:
    """The number of the test scene of median accuracy, among the rows of by_scene.csv."""
    tested = [number for number, row in enumerate(rows) if row["split"] == "test" and row["support"]]
    return sorted(tested, key=lambda number: rows[number]["oa"])[(len(tested) - 1) // 2]


def _overall(runs: Sequence[dict[str, Any]]) -> dict[str, Any]:
    columns = {key: [run[key] for run in runs] for key in OVERALL}
    return {
        **{key: mean(column) for key, column in columns.items()},
        "std": {key: deviation(column) for key, column in columns.items()},
    }


def summarise(runs: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """Several runs' metrics under one run's keys: figures are means, with `std`; counts are sums."""
    classes = []
    for rows in zip(*(run["classes"] for run in runs), strict=True):
        columns = {key: [row[key] for row in rows] for key in PER_CLASS}
        classes.append(
            {
                **rows[0],
                "support": sum(row["support"] for row in rows),
                **{key: mean(column) for key, column in columns.items()},
                "std": {key: deviation(column) for key, column in columns.items()},
            }
        )
    return {
        **_overall(runs),
        "support": sum(run["support"] for run in runs),
        "unmapped": sum(run["unmapped"] for run in runs),
        "classes": classes,
        "confusion": np.sum([run["confusion"] for run in runs], axis=0).tolist(),
        "runs": [{k: run[k] for k in (*OVERALL, "support", "oa_interval") if k in run} for run in runs],
        **_summarise_checks(runs),
    }


def _summarise_checks(runs: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """The same for whichever of the honesty checks every run has."""
    merge: dict[str, Callable[[list[Any]], Any]] = {
        "split": _sum_splits,
        "baselines": lambda each: {
            name: _mean_baseline([run[name] for run in each])
            for name in each[0]
            if all(name in run for run in each)
        },
        "network": _overall,
        "test_in_training_patch": mean,
        "test_patch_meets_training_patch": mean,
        "by_distance": _pool_distances,
        "areas": lambda each: {name: _mean_area([run[name] for run in each]) for name in each[0]},
        "borders": lambda each: {side: _pool([run[side] for run in each]) for side in each[0]},
    }
    return {key: f([run[key] for run in runs]) for key, f in merge.items() if all(key in r for r in runs)}


def _sum_splits(splits: Sequence[dict[str, Any]]) -> dict[str, Any]:
    def summed(rows: Sequence[dict[str, Any]]) -> dict[str, Any]:
        return {**rows[0], **{role: sum(row[role] for row in rows) for role in ROLES}}

    classes = zip(*(split["classes"] for split in splits), strict=True)
    shared = {
        key: sum(split.get(key, 0) for split in splits) for key in splits[0] if key.startswith("shared_")
    }
    return {**summed(splits), **shared, "classes": [summed(rows) for rows in classes]}


def _mean_area(rows: Sequence[dict[str, Any]]) -> dict[str, Any]:
    merged = rows[0] | {k: mean([row[k] for row in rows]) for k in ("pixels", "hectares") if k in rows[0]}
    if "classes" in merged:
        merged["classes"] = [_mean_area(each) for each in zip(*(row["classes"] for row in rows), strict=True)]
    return merged


def _mean_baseline(runs: Sequence[dict[str, Any]]) -> dict[str, Any]:
    return {
        "method": " or ".join(sorted({run["method"] for run in runs})),
        **_overall(runs),
        "support": sum(run["support"] for run in runs),
        "subsampled": any(run["subsampled"] for run in runs),
        **({"map_oa": mean([run["map_oa"] for run in runs])} if "map_oa" in runs[0] else {}),
    }


def _pool(rows: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """Accuracies over the test pixels of all the rows together."""
    support = sum(row["support"] for row in rows)
    right = {k: sum(row["support"] * (row[k] or 0) for row in rows) for k in ("oa", "nearest_label_oa")}
    return {**rows[0], "support": support, **{key: ratio(count, support) for key, count in right.items()}}


def _pool_distances(tables: Sequence[list[dict[str, Any]]]) -> list[dict[str, Any]]:
    rows = [row for table in tables for row in table]
    return [_pool([row for row in rows if row["from"] == low]) for low in sorted({r["from"] for r in rows})]
