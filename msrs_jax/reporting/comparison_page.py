"""A comparison as one HTML file: its tables, a curve for each swept number, and the maps side by side."""

import json
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from msrs_jax.errors import UserError
from msrs_jax.evaluation.comparison import Column, Comparison
from msrs_jax.evaluation.metrics import deviation, mean, median_scene
from msrs_jax.evaluation.predictions import MAP
from msrs_jax.evaluation.stored_runs import Run
from msrs_jax.io.maps import read_map
from msrs_jax.io.rasters.gdal import GdalRaster
from msrs_jax.reporting import charts, pictures, report, text
from msrs_jax.reporting.tables import tables_of


def as_html(comparison: Comparison) -> str:
    columns = [column for column in comparison.columns if column.method == MAP]
    page = report.templates().get_template("comparison.html")
    return page.render(tables=tables_of(comparison), curves=list(_curves(columns)), **_maps(columns))


def _curves(columns: list[Column]) -> Iterator[dict[str, Any]]:
    """OA against each swept number, with a line for each setting of the sweep's other axes."""
    found: dict[Any, dict[str, dict[float, Any]]] = defaultdict(lambda: defaultdict(dict))
    for column in columns:
        series, scores = column.series, column.values("oa")
        for axis, value in series.values.items():
            if type(value) in (int, float):
                others = [
                    f"{key}={x if isinstance(x, str) else json.dumps(x)}"
                    for key, x in series.values.items()
                    if key != axis
                ]
                lines = found[series.sweep, axis]
                lines[", ".join(others) or "ours"][value] = mean(scores), deviation(scores) or 0
                if "oa" in series.paper:
                    lines[", ".join(["the paper", *others])][value] = series.paper["oa"], 0
    for (_, axis), lines in found.items():
        if any(len(line) > 1 for line in lines.values()):
            yield {"axis": axis, **charts.sweep_chart(lines)}


def _maps(columns: list[Column]) -> dict[str, Any]:
    """The first scene's image and labels, and each column's map of the same seed, or else of its first."""
    runs = [column.series.runs[0] for column in columns]
    first = next((run for run in runs if text.unit(run.metrics) == "pixels"), None)
    if first is None:
        return {"panels": []}
    scene = _shown_scene(first)
    panels = [(name.title(), _reported(first, f"The {name}")) for name in ("image", "labels")]
    for column in columns:
        run = min(column.series.runs, key=lambda run: run.config.get("seed") != first.config.get("seed"))
        reported = _shown_scene(run) == scene and _reported(run, "The predicted classes")
        panels.append((f"{column.label}, seed {run.config.get('seed')}", reported or _drawn(run, scene)))
    return {
        "panels": [panel for panel in panels if panel[1]],
        "classes": first.metrics["classes"],
        "scene": scene,
    }


def _shown_scene(run: Run) -> str | None:
    """The one of a list that its report shows."""
    return rows[median_scene(rows)]["name"] if (rows := run.metrics.get("scenes")) else None


def _reported(run: Run, description: str) -> str | None:
    """A picture in a run's report, which needs neither the data nor the map."""
    found = re.search(
        f'<img src="(data:image/(?:png|jpeg);base64,[\\w+/=]+)" alt="{description}"',
        report.pictures_of(run.path / report.NAME).get("map", ""),
    )
    return found[1] if found else None


def _drawn(run: Run, scene: str | None) -> str | None:
    if not (path := run.path / (f"maps/{scene}.tif" if scene else "map.tif")).is_file():
        return None
    try:
        shape = GdalRaster(path).grid.shape
        return pictures.map_picture(
            read_map(path, run.classes, pictures.step_for(shape)), run.classes.colours
        )
    except UserError:  # an edited map costs only its picture
        return None
