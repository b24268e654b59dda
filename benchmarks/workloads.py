"""What the throughput benchmark runs: each paper's config and batch size, on generated data."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Workload:
    config: str
    bands: int
    classes: int
    scene: tuple[int, int] | None  # rows and columns that `infer` maps; None for chips
    ratio: int | None = None
    overrides: dict[str, Any] = field(default_factory=dict)

    def write(self, folder: Path, scene: tuple[int, int] | None = None) -> dict[str, Any]:
        """Generates the data, and returns the config overrides that use it."""
        from benchmarks import synthetic

        if self.scene is None:
            files = synthetic.write_chips(folder, 256, self.classes, 4)
        else:
            files = synthetic.write_scene(
                folder, *(scene or self.scene), self.bands, self.classes, ratio=self.ratio
            )
        split = {"split.train": 3 if self.scene is None else 40, "split.val": 1, "split.max_iou": None}
        return {"data.name": None, **files, **split, **self.overrides}


WORKLOADS = {
    "sms_aacf": Workload("sms_aacf_pu", 103, 9, (64, 64)),
    "agcnet": Workload("agcnet_paper", 4, 7, (128, 128), ratio=4),
    "scca_net": Workload("scca_net_paper", 4, 7, (48, 48), ratio=4),
    "feedback_fcn": Workload("feedback_fcn_paper", 4, 6, (896, 896)),
    "msa_net": Workload("msa_net_ucm", 3, 21, None, overrides={"model.depth": 18, "model.weights": None}),
}
