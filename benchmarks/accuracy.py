"""Runs the experiments behind docs/accuracy.md on third-party scenes, and prints their tables.

Each experiment is one `train` command. Finished ones are not run again.
"""

import argparse
import json
import shlex
import subprocess
import sys
from pathlib import Path
from typing import Any

from msrs_jax.reporting.text import figure, percent

_HOUSTON = {
    f"data.{key}": f"houston_crop/{name}.tif"
    for key, name in (("image", "ms"), ("pan", "pan"), ("labels", "labels"))
}
_DUBAI = {
    "data.image": "dubai/image_part_005t4.jpg",
    "data.labels": "dubai/mask_part_005t4.png",
    "data.ignore": "#9b9b9b",
}
_BLOCKS = {"split.kind": "blocks"}
_FILE_KEYS = ("data.image", "data.pan", "data.labels")

EXPERIMENTS: dict[str, tuple[str, dict[str, Any]]] = {
    "indian_pines": ("sms_aacf_ip", {}),
    "indian_pines_blocks": ("sms_aacf_ip", _BLOCKS),
    "indian_pines_long": ("sms_aacf_ip_long", {"runs": 3}),
    "houston_agcnet": ("agcnet", _HOUSTON),
    "houston_agcnet_blocks": ("agcnet", _HOUSTON | _BLOCKS),
    "houston_scca_net": ("scca_net", _HOUSTON),
    "houston_scca_net_blocks": ("scca_net", _HOUSTON | _BLOCKS),
    "dubai": ("feedback_fcn", _DUBAI),
    "dubai_blocks": ("feedback_fcn", _DUBAI | _BLOCKS),
    "uc_merced": ("msa_net", {"data.image": "ucmerced"}),
    **{
        f"sampling_{mode}": (
            "agcnet",
            _HOUSTON | {"model.sampling": mode, "model.patch": 16, "train.steps": 500, "runs": 3},
        )
        for mode in ("centre", "shift", "antss")
    },
}


def command(name: str, data: Path, out: Path) -> list[str]:
    config, keys = EXPERIMENTS[name]
    flags = [f"--config.{key}={data / value if key in _FILE_KEYS else value}" for key, value in keys.items()]
    return [sys.executable, "-m", "msrs_jax.train", "--config", config, "--workdir", str(out / name), *flags]


def row(name: str, metrics: dict[str, Any]) -> str:
    baselines = metrics["baselines"]
    cells = [f"`{name}`", *(figure(metrics, key) for key in ("oa", "aa", "kappa"))]
    cells += [
        figure(baselines[key], "oa") if key in baselines else "" for key in ("nearest_label", "classical")
    ]
    cells.append(percent(metrics.get("test_in_training_patch"), digits=0))
    cells.append(percent(metrics["borders"]["near"]["oa"] if "borders" in metrics else None))
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"default: all of {', '.join(EXPERIMENTS)}")
    parser.add_argument(
        "--data", type=Path, required=True, help="the folder of scenes that docs/accuracy.md lists"
    )
    parser.add_argument("--out", type=Path, default=Path("runs/accuracy"))
    parser.add_argument("--dry-run", action="store_true", help="print the train commands")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(EXPERIMENTS):
        parser.error(f"no such experiment: {', '.join(sorted(unknown))}")

    rows = [
        "| experiment | OA | AA | kappa | nearest label | classical | in a patch | OA at borders |",
        "|---" * 8 + "|",
    ]
    for name in arguments.names or EXPERIMENTS:
        words, folder = command(name, arguments.data, arguments.out), arguments.out / name
        print(shlex.join(words), flush=True)
        if arguments.dry_run:
            continue
        if not (folder / "report.html").exists():
            subprocess.run(words, check=True)
        rows.append(row(name, json.loads((folder / "metrics.json").read_text(encoding="utf-8"))))
    if not arguments.dry_run:
        print(*rows, sep="\n")


if __name__ == "__main__":
    main()
