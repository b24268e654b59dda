"""Runs each paper's ablation with a short schedule and three seeds, and prints the table in docs/networks/.

Finished runs are not trained again.
"""

import argparse
from pathlib import Path
from typing import Any

from benchmarks.accuracy import _BARE, _DUBAI, _FILE_KEYS, _HOUSTON, _UC_MERCED, _find
from msrs_jax import runtime
from msrs_jax.compare import compare
from msrs_jax.config import Config, load_config
from msrs_jax.train import sweep

# The papers split at random. The rate falls to 0, so the last weights are kept, and nothing validates.
_SHARED = _BARE | {"runs": 3, "split.kind": "random", "split.val": 0}
_CUBE = {"model.components": 9, "model.large_patch": 9, "model.small_patch": 7, "features.smoothing": 0}
_FCN = {"model.dilation": 2, "model.patch": 16, "model.width": 16, "train.learning_rate": 2e-3}
_RESNET = {"model.frozen_stages": 4, "model.image_size": 96, "model.test_time_augmentation": False}
_CHIPS = {"data.name": "tfds:uc_merced", "train.precision": "bfloat16", "train.warmup_steps": 10}

STUDIES: dict[str, tuple[str, dict[str, Any]]] = {
    "sms_aacf_ablation": (
        "sms_aacf_ip",
        _CUBE
        | {"split.train": 0.05, "train.steps": 300, "train.batch_size": 16, "train.learning_rate": 3e-3},
    ),
    "agcnet_ablation": ("agcnet", _HOUSTON | {"split.train": 100, "train.steps": 200}),
    "scca_net_ablation": ("scca_net", _HOUSTON | {"model.patch": 8, "split.train": 100, "train.steps": 250}),
    "feedback_fcn_ablation": (
        "feedback_fcn",
        _DUBAI | _FCN | {"split.train": 700, "train.steps": 600, "train.batch_size": 16},
    ),
    "msa_net_ablation": (
        "msa_net_imagenet",
        _UC_MERCED | _RESNET | _CHIPS | {"train.steps": 100, "train.learning_rate": 2e-3},
    ),
}


def config_of(study: str, data: list[Path]) -> Config:
    name, keys = STUDIES[study]
    found = {key: _find(value, data) for key, value in keys.items() if key in _FILE_KEYS}
    return load_config(name, _SHARED | keys | found)


def table(labels: list[str], comparison: dict[str, Any]) -> str:
    """A row for each variant, with its OA less that of the first, in points."""
    differences = {pair["one"]: pair for pair in comparison["differences"] if pair["other"] == labels[0]}
    rows = [["variant", "parameters", "OA", "difference", "95% interval", "the paper's OA"], ["---"] * 6]
    for label in labels:
        column = comparison["columns"][label]
        pair, paper = differences.get(label), column["paper"]
        oa = f"{100 * column['oa']:.1f} ± {100 * column['std']['oa']:.1f}"
        gap, low, high = (f"{100 * pair[key]:+z.1f}" if pair else "" for key in ("difference", "low", "high"))
        published = f"{100 * paper['oa']:.2f}" if paper else ""
        rows.append([label, f"{column['parameters']:,.0f}", oa, gap, low and f"{low} to {high}", published])
    width = 6 if any(row[-1] for row in rows[2:]) else 5
    return "\n".join(f"| {' | '.join(row[:width])} |" for row in rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"default: all of {', '.join(STUDIES)}")
    parser.add_argument(
        "--data", type=Path, required=True, action="append", help="as for benchmarks.accuracy"
    )
    parser.add_argument("--out", type=Path, default=Path("runs/studies"))
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(STUDIES):
        parser.error(f"no such study: {', '.join(sorted(unknown))}")

    runtime.start()
    for name in arguments.names or STUDIES:
        results = sweep(config_of(name, arguments.data), arguments.out / name, name)
        print(name, table([*results], compare(arguments.out / name)), sep="\n", flush=True)


if __name__ == "__main__":
    main()
