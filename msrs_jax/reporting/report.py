"""report.html: one file that needs no network, for a run or for several."""

import json
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from msrs_jax.evaluation.metrics import summarise
from msrs_jax.io.atomic import write_text
from msrs_jax.reporting import charts, text
from msrs_jax.reporting.illustrations import AttentionExample, ChipIllustrations, Illustrations, shown_bands

NAME = "report.html"
_TITLES = {
    "sms_aacf": "SMS-AACF",
    "scca_net": "SCCA-Net",
    "agcnet": "AGCNet",
    "feedback_fcn": "Feedback FCN",
    "msa_net": "MSA-Network",
    "hybrid_sn": "HybridSN",
}


def write_report(workdir: str | Path, illustrations: Illustrations) -> None:
    """Writes a run's report from its config.json, metrics.json and history.jsonl."""
    workdir = Path(workdir)
    _write(
        workdir,
        _read(workdir / "config.json"),
        _read(workdir / "metrics.json"),
        curves=charts.curves(_history(workdir)),
        attention=[_attention(example) for example in illustrations.attention],
        **_shown(illustrations),
    )


def write_summary_report(workdir: str | Path, run_dirs: Sequence[str | Path]) -> None:
    """Writes the report on repeated runs: their means, a link to each, and the first one's pictures."""
    workdir, folders = Path(workdir), [Path(folder) for folder in run_dirs]
    runs = [_read(folder / "metrics.json") for folder in folders]
    settings = workdir if (workdir / "config.json").is_file() else folders[0]
    links = [quote(Path(os.path.relpath(folder / NAME, workdir)).as_posix()) for folder in folders]
    _write(
        workdir,
        _read(settings / "config.json"),
        summarise(runs),
        runs=[
            {**run, "name": f.name, "link": link} for run, f, link in zip(runs, folders, links, strict=True)
        ],
        curves=charts.curves(_history(folders[0])),
        borrowed=pictures_of(folders[0] / NAME),
    )


def templates() -> Any:
    import jinja2

    from msrs_jax.reporting import pictures

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("msrs_jax.reporting"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals.update(text=text, charts=charts, pictures=pictures)
    environment.filters["thousands"] = "{:,.0f}".format
    return environment


def _write(workdir: Path, settings: dict[str, Any], metrics: dict[str, Any], **parts: Any) -> None:
    environment = templates()
    environment.globals["unit"] = text.unit(metrics)
    config = settings["config"]
    absent = dict.fromkeys(("scene", "examples", "attention", "runs", "borrowed"))
    page = environment.get_template(NAME).render(
        network=_TITLES.get(config["network"], config["network"]),
        source=_source(config.get("data", {})),
        sentence=text.split_sentence(metrics, config["split"]["kind"]),
        metrics=metrics,
        confusion=charts.confusion(metrics),
        settings=list(
            _flattened({**config, **{k: settings[k] for k in ("devices", "versions") if k in settings}})
        ),
        **absent | parts,
    )
    # A file name that is not valid UTF-8 reaches us holding surrogates, which cannot be written.
    write_text(workdir / NAME, page.encode(errors="replace").decode())


def _read(path: Path) -> dict[str, Any]:
    return dict(json.loads(path.read_text(encoding="utf-8")))


def _history(workdir: Path) -> list[dict[str, Any]]:
    path = workdir / "history.jsonl"
    rows = []
    for line in path.read_text(encoding="utf-8").splitlines() if path.is_file() else ():
        try:
            rows.append(json.loads(line))
        except json.JSONDecodeError:  # cut short when a run was killed
            continue
    return rows


def _source(data: dict[str, Any]) -> str:
    """The data's name for the heading."""
    if data.get("scenes"):
        return Path(data["scenes"]).name
    if data.get("image"):
        first, *others = str(data["image"]).split(",")
        return Path(first).name + (f" and {len(others)} more" if others else "")
    return str(data.get("name") or "")


def _flattened(tree: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in tree.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        elif value is not None:
            yield prefix + key, ", ".join(map(str, value)) if isinstance(value, list) else str(value)


def _shown(illustrations: Illustrations) -> dict[str, Any]:
    from msrs_jax.reporting import pictures

    if isinstance(illustrations, ChipIllustrations):
        names = illustrations.classes.names
        return {
            "examples": [
                {
                    "name": example.name,
                    "picture": pictures.thumbnail(example.picture),
                    "truth": names[example.truth],
                    "predicted": names[example.predicted],
                    "right": example.truth == example.predicted,
                    "probability": float(example.probability),
                }
                for example in illustrations.examples
            ]
        }
    shape, bands = illustrations.labels.shape, illustrations.scene.image.bands
    return {
        "scene": {
            "final": None,
            "name": illustrations.name,
            **pictures.scene_pictures(illustrations),
            "shape": shape,
            "bands": bands,
            "shown_bands": [band + 1 for band in shown_bands(bands)],
            "columns": pictures.columns_for(shape),
            "step": pictures.step_for(shape),
        }
    }


def _attention(example: AttentionExample) -> dict[str, Any]:
    from msrs_jax.reporting import pictures

    maps = []
    for name, values in example.maps.items():
        weights = np.nan_to_num(np.atleast_1d(np.asarray(values, float)), posinf=0, neginf=0)
        spatial = weights.ndim == 2
        maps.append(
            {
                "name": name,
                "range": f"{weights.min():.3g} to {weights.max():.3g}",
                "heat": pictures.heat_map(weights) if spatial else None,
                "bars": None if spatial else charts.channel_bars(weights),
                "channels": weights.size,
            }
        )
    return {"caption": example.caption, "picture": pictures.thumbnail(example.picture), "maps": maps}


def pictures_of(report: Path) -> dict[str, str]:
    """The marked parts of a run's report. Their scene is long closed when a resumed series is summed up."""
    page = report.read_text(encoding="utf-8") if report.is_file() else ""
    return dict(re.findall(r"<!--part (\w+)-->(.*?)<!--end-->", page, re.DOTALL))
