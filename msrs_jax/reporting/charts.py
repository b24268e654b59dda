"""The geometry of the report's charts. The templates draw them as SVG and tables, where text stays text."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from msrs_jax.io.classes import default_colour

LEFT, RIGHT, TOP, BOTTOM = 42, 340, 10, 180  # the plot's edges in the template's 360 x 220 view
MAX_MATRIX = 64  # classes; past it the page lists the commonest confusions alone
_MAX_POINTS = 300
_CONFUSIONS = 6

Series = dict[str, list[tuple[float, float]]]


def curves(history: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """A chart for each thing in history.jsonl that has any values."""

    def points(key: str, scale: float = 1) -> list[tuple[float, float]]:
        # A resumed run may log a step twice, and the later line is the one that counted.
        found = {row["step"]: row[key] for row in history if row.get(key) is not None}
        return [(step, scale * value) for step, value in sorted(found.items()) if math.isfinite(value)]

    charts = {
        "Loss": {"training": points("loss"), "validation": points("val_loss")},
        "Validation accuracy (%)": {"validation": points("val_accuracy", 100)},
        "Samples a second": {"training": points("samples_per_second")},
    }
    return [
        _line_chart(title, {name: line for name, line in series.items() if line})
        for title, series in charts.items()
        if any(series.values())
    ]


def _line_chart(title: str, series: Series) -> dict[str, Any]:
    lines = {name: _averaged(np.array(points, float)) for name, points in series.items()}
    steps, values = np.concatenate(list(lines.values())).T
    x_ticks, to_x = _axis(0, max(steps.max(), 4), LEFT, RIGHT)
    accuracy = title.endswith("(%)")
    low = min(values.min(), values.max() - 1) if accuracy else min(0, values.min())
    y_ticks, to_y = _axis(max(low, 0) if accuracy else low, values.max(), BOTTOM, TOP)
    return {
        "title": title,
        "x_ticks": x_ticks,
        "y_ticks": y_ticks,
        "lines": {name: [(to_x(x), to_y(y)) for x, y in line] for name, line in lines.items()},
    }


def sweep_chart(lines: dict[str, dict[float, tuple[float, float]]]) -> dict[str, Any]:
    """From each line's mean and deviation by swept value. Values are spaced evenly, as they often double."""
    values = sorted({value for line in lines.values() for value in line})
    to_x = {
        value: round(LEFT + (RIGHT - LEFT) * (at + 0.5) / len(values), 1) for at, value in enumerate(values)
    }
    spans = {
        name: {
            x: (100 * np.clip([y, y - spread, y + spread], 0, 1)) for x, (y, spread) in sorted(line.items())
        }
        for name, line in lines.items()
    }
    heights = np.concatenate([ys for line in spans.values() for ys in line.values()])
    y_ticks, to_y = _axis(min(heights.min(), heights.max() - 0.1), heights.max(), BOTTOM, TOP)
    return {
        "x_ticks": [(to_x[value], f"{value:g}") for value in values[:: math.ceil(len(values) / 10)]],
        "y_ticks": y_ticks,
        "lines": [
            (name, default_colour(at), [(to_x[x], *map(to_y, ys)) for x, ys in line.items()])
            for at, (name, line) in enumerate(spans.items())
        ],
    }


def _averaged(points: np.ndarray) -> np.ndarray:
    """(n, 2) points, or the means of their stretches where there are too many to draw."""
    return np.array([part.mean(0) for part in np.array_split(points, min(len(points), _MAX_POINTS))])


def _axis(
    low: float, high: float, start: int, end: int
) -> tuple[list[tuple[float, str]], Callable[[float], float]]:
    """Round ticks that enclose low to high, as (place, label), and the function that places a value."""
    high = high if high > low else low + 1
    rough = (high - low) / 5
    power = 10.0 ** math.floor(math.log10(rough))
    gap = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= rough)
    first, last = math.floor(low / gap), math.ceil(high / gap)

    def place(value: float) -> float:
        return round(float(start + (end - start) * (value / gap - first) / (last - first)), 1)

    ticks = [tick * gap for tick in range(first, last + 1)]
    return [(place(t), f"{t / 1000:g}k" if gap >= 1000 and t else f"{t:g}") for t in ticks], place


def channel_bars(weights: np.ndarray) -> str:
    """An SVG path over a (channels, 1) view, with a bar from 0 for each of (channels,) weights."""
    low, high = min(0, weights.min()), max(1, weights.max())  # a half-open gate must not look fully open
    heights = (high - np.append(weights, 0)) / (high - low)
    return (
        f"M0 {heights[-1]:.3f}"
        + "".join(f"V{height:.3f}h1" for height in heights[:-1])
        + f"V{heights[-1]:.3f}z"
    )


def confusion(metrics: dict[str, Any]) -> dict[str, Any]:
    """Each cell as a share of its true class (None past MAX_MATRIX classes), and the commonest mistakes."""
    classes, counts = metrics["classes"], np.array(metrics["confusion"])
    shares = counts / np.array([max(row["support"], 1) for row in classes])[:, None]
    mistakes = counts - np.diag(np.diag(counts))
    order = np.argsort(-mistakes, axis=None, kind="stable")[:_CONFUSIONS]
    commonest = [
        {"truth": classes[r], "mapped": classes[c], "count": counts[r, c], "share": shares[r, c]}
        for r, c in zip(*np.unravel_index(order, counts.shape), strict=True)
        if mistakes[r, c]
    ]
    return {"shares": shares.tolist() if len(classes) <= MAX_MATRIX else None, "commonest": commonest}
