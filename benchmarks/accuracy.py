"""Runs the experiments behind docs/accuracy.md on third-party scenes, and prints their table.

Each experiment is one `train` command. Finished ones are not trained again, so their time means nothing.
"""

import argparse
import json
import shlex
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from msrs_jax.config.loading import config_from_json, flatten, load_config
from msrs_jax.evaluate import evaluate
from msrs_jax.reporting.text import figure, percent
from msrs_jax.run.folder import read_json

_HOUSTON = {
    f"data.{key}": f"houston_crop/{name}.tif"
    for key, name in (("image", "ms"), ("pan", "pan"), ("labels", "labels"))
}
_DUBAI = {
    "data.image": "dubai/image_part_005t4.jpg",
    "data.labels": "dubai/mask_part_005t4.png",
    "data.ignore": "#9b9b9b",
}
_LANDSAT = {
    "data.image": ",".join(f"north_carolina/lsat7_2000_{band}0.tif" for band in (1, 2, 3, 4, 5, 7)),
    "data.labels": "north_carolina/landsat96_polygons.shp",
    "data.label_field": "id",
}
_AMAZON = {
    "data.image": ",".join(f"amazon/LT52240631988227CUB02_B{band}.TIF" for band in range(1, 8)),
    "data.labels": "amazon/polygons.geojson",
}
_LEIPZIG = {
    "data.image": "leipzig/leipzig_raster.tif",
    "data.labels": "leipzig/leipzig_points.gpkg",
    "data.label_field": "land_cover",
}
_DUBAI_TILES = {"data.scenes": "dubai_tiles/scenes.csv", "data.ignore": "#9b9b9b,#000000"}
_UC_MERCED = {"data.image": "ucmerced"}
_NO_MODULES = {f"model.{name}": False for name in ("multiscale", "channel_attention", "position_attention")}
_RESNET_50 = {
    "model.depth": 50,
    "model.weights": "hf:timm/resnet50.a1_in1k",
    "model.frozen_stages": 3,
    "train.epochs": 7,
    "train.learning_rate": 7e-4,
}
_UNFROZEN = {"model.frozen_stages": 0, "train.learning_rate": 5e-4, "train.precision": "bfloat16"}
_SEEDS = {"runs": 3, "train.refit": False}
_BARE = {"refine.head": False, "refine.smoothing": False, "train.refit": False}
_SAMPLING: dict[str, Any] = {"model.patch": 16, "train.steps": 300, "train.augment": False}
_SAMPLING |= {"split.kind": "random", "split.train": 100, "split.val": 20}
_FILE_KEYS = ("data.image", "data.pan", "data.labels", "data.test_labels", "data.scenes")
_REFERENCES = {"north_carolina": "north_carolina/reference.tif"}  # maps to score against as well, by prefix


def _fixed(train: str, test: str) -> dict[str, Any]:
    return {"data.labels": train, "data.test_labels": test}


_INDIAN_PINES = {"data.name": "indian_pines"}

EXPERIMENTS: dict[str, tuple[str, dict[str, Any]]] = {
    "indian_pines": ("sms_aacf_ip", {}),
    "north_carolina": ("feedback_fcn", _LANDSAT),
    "enmap": ("sms_aacf", {"data.image": "enmap/image.tif"} | _fixed("enmap/train.tif", "enmap/test.tif")),
    "indian_pines_dase": (
        "sms_aacf",
        _INDIAN_PINES | _fixed("indian_pines/dase_train.tif", "indian_pines/dase_test.tif"),
    ),
    "indian_pines_695": (
        "sms_aacf",
        _INDIAN_PINES
        | _fixed("indian_pines/IndianTR123_temp123.tif", "indian_pines/IndianTE123_temp123.tif"),
    ),
    "indian_pines_blocks": ("sms_aacf_ip", {"split.kind": "blocks", "runs": 3}),
    "houston_agcnet_blocks": ("agcnet", _HOUSTON | _SEEDS),
    "houston_scca_net_blocks": ("scca_net", _HOUSTON | _SEEDS),
    "amazon": ("feedback_fcn", _AMAZON),
    "leipzig": ("feedback_fcn", _LEIPZIG),
    "dubai_blocks": ("feedback_fcn", _DUBAI),
    "indian_pines_hybrid_sn": (
        "hybrid_sn",
        {"data.name": "indian_pines", "split.kind": "random", "split.train": 0.1, "split.val": 0},
    ),
    "indian_pines_long": ("sms_aacf_ip_long", {"runs": 3}),
    "uc_merced": ("msa_net", _UC_MERCED),
    "uc_merced_imagenet": ("msa_net_imagenet", _UC_MERCED),
    "uc_merced_backbone": ("msa_net_imagenet", _UC_MERCED | _NO_MODULES),
    "uc_merced_resnet50": ("msa_net_imagenet", _UC_MERCED | _RESNET_50),
    "uc_merced_resnet50_whole": ("msa_net_imagenet", _UC_MERCED | _RESNET_50 | _UNFROZEN),
    "dubai_tiles": ("feedback_fcn_tiles", _DUBAI_TILES),
    "dubai_tiles_scratch": ("feedback_fcn_tiles", _DUBAI_TILES | {"model.weights": None}),
    "houston_gca_rms": ("scca_net", _HOUSTON | _SEEDS | _BARE | {"model.gca_scale": "rms"}),
    "north_carolina_dilated": ("feedback_fcn", _LANDSAT | _BARE | {"model.dilation": 2}),
    **{
        f"sampling_{mode}": ("agcnet", _HOUSTON | _SEEDS | _BARE | _SAMPLING | {"model.sampling": mode})
        for mode in ("centre", "shift", "antss")
    },
    **{
        f"{prefix}_{config}": (config, keys | _BARE | {"train.throughput": prefix == "throughput"})
        for config, keys in (
            ("sms_aacf_ip", _SEEDS),
            ("agcnet", _HOUSTON | _SEEDS),
            ("scca_net", _HOUSTON | _SEEDS),
            ("feedback_fcn", _DUBAI),
        )
        for prefix in ("bare", "throughput")
    },
    "throughput_msa_net_imagenet": ("msa_net_imagenet", _UC_MERCED | {"train.throughput": True}),
}


def _find(names: str, folders: list[Path]) -> str:
    """Each of some files, in the first folder that has it."""
    places = ([folder / name for folder in folders] for name in names.split(","))
    return ",".join(str(next(filter(Path.exists, paths), paths[0])) for paths in places)


def command(name: str, data: list[Path], out: Path) -> list[str]:
    config, keys = EXPERIMENTS[name]
    flags = [f"--config.{k}={_find(value, data) if k in _FILE_KEYS else value}" for k, value in keys.items()]
    return [sys.executable, "-m", "msrs_jax.train", "--config", config, "--workdir", str(out / name), *flags]


def check_reusable(words: list[str], folder: Path) -> None:
    """`train` would keep the values that a shipped config once had, or add steps to a shorter run."""
    if not (folder / "config.json").exists():
        return
    flags = dict(
        word.removeprefix("--config.").split("=", 1) for word in words if word.startswith("--config.")
    )
    wanted = flatten(load_config(words[words.index("--config") + 1], flags))
    stored = flatten(config_from_json(read_json(folder / "config.json")["config"]))
    differing = [key for key in wanted if stored.get(key) != wanted[key]]
    if differing or (folder / "earlier").exists():
        what = ", ".join(differing) or "it was given more steps"
        raise SystemExit(
            f"{folder} holds a run of another config ({what}). Move it away, or give another --out."
        )


def row(name: str, metrics: dict[str, Any], seconds: float) -> str:
    baselines, interval = metrics["baselines"], metrics.get("oa_interval")
    others = [
        metrics.get("network"),
        baselines.get("rival") or baselines["classical"],
        baselines.get("nearest_label"),
    ]
    cells = [f"`{name}`", figure(metrics, "oa", 1)]
    cells.append(f"{100 * interval['low']:.0f} to {100 * interval['high']:.0f}" if interval else "")
    cells += [figure(metrics, "aa", 1), *(figure(scores, "oa", 1) if scores else "" for scores in others)]
    cells.append(percent(metrics["borders"]["near"]["oa"] if "borders" in metrics else None, digits=1))
    cells.append(f"{seconds / len(metrics.get('runs', [0])) / 60:.1f}")
    return f"| {' | '.join(cells)} |"


def against_reference(name: str, folder: Path, data: list[Path]) -> list[str]:
    return [
        f"{path}: OA {percent(evaluate(path, _find(reference, data))['oa'], digits=1)} against {reference}"
        for prefix, reference in _REFERENCES.items()
        for path in (folder / "map.tif", folder / "final" / "map.tif")
        if name.startswith(prefix) and path.exists()
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"default: all of {', '.join(EXPERIMENTS)}")
    parser.add_argument(
        "--data",
        type=Path,
        required=True,
        action="append",
        help="a folder of the scenes that docs/accuracy.md lists; may be repeated",
    )
    parser.add_argument("--out", type=Path, default=Path("runs/accuracy"))
    parser.add_argument("--dry-run", action="store_true", help="print the train commands")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(EXPERIMENTS):
        parser.error(f"no such experiment: {', '.join(sorted(unknown))}")

    heads = "experiment, OA, interval, AA, bare network, rival, nearest label, OA at borders, minutes a run"
    rows, notes = [f"| {heads.replace(', ', ' | ')} |", "|---" * 9 + "|"], []
    for name in arguments.names or EXPERIMENTS:
        words, folder = command(name, arguments.data, arguments.out), arguments.out / name
        print(shlex.join(words), flush=True)
        if arguments.dry_run:
            continue
        check_reusable(words, folder)
        began = time.monotonic()
        subprocess.run(words, check=True)  # a finished run answers at once
        seconds = time.monotonic() - began
        rows.append(row(name, json.loads((folder / "metrics.json").read_text(encoding="utf-8")), seconds))
        notes += against_reference(name, folder, arguments.data)
    if not arguments.dry_run:
        print(*rows, *notes, sep="\n")


if __name__ == "__main__":
    main()
