"""A model of one Dubai scene, fine-tuned on one tile of another, beside training on that tile alone.

python -m benchmarks.fine_tuning FOLDER/dubai_tiles
"""

import argparse
from pathlib import Path

from msrs_jax import runtime
from msrs_jax.config import load_config
from msrs_jax.reporting.text import figure
from msrs_jax.train import train


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tiles", type=Path)
    parser.add_argument("--out", type=Path, default=Path("runs/fine_tuning"))
    arguments = parser.parse_args()
    tiles, out = arguments.tiles.resolve(), arguments.out
    out.mkdir(parents=True, exist_ok=True)
    runtime.start()

    def run(name: str, scene: str, training: list[int], steps: int, init: Path | None = None) -> None:
        rows = [
            f"{tiles}/images/image_part_00{i}{scene}.jpg,{tiles}/masks/image_part_00{i}{scene}.png,{split}"
            for split, numbers in (("train", training), ("test", [7, 8, 9]))
            for i in numbers
        ]
        (out / f"{name}.csv").write_text("\n".join(["image,labels,split", *rows]), encoding="utf-8")
        keys = {"data.scenes": out / f"{name}.csv", "data.ignore": "#9b9b9b,#000000", "train.steps": steps}
        metrics = train(load_config("feedback_fcn_tiles", keys | {"train.init": init}), out / name)
        print(name, *(f"{key} {figure(metrics, key, 1)}" for key in ("oa", "aa", "miou")), flush=True)

    run("first_scene", "t4", [1, 2, 3, 4, 5, 6], 250)
    run("one_tile_alone", "t6", [5], 100)
    run("fine_tuned", "t6", [5], 100, out / "first_scene")


if __name__ == "__main__":
    main()
