"""What a run has done so far. A checkpoint holds this beside the arrays."""

import dataclasses
import json
from dataclasses import dataclass, field
from typing import Any

from msrs_jax.training.optimiser import Plateau


@dataclass
class RunLog:
    step: int = 0
    best_step: int | None = None
    best_accuracy: float = 0.0
    best_loss: float = 0.0
    plateau: Plateau = field(default_factory=Plateau)
    history: list[dict[str, float]] = field(default_factory=list)
    seconds: float = 0.0  # in the loop, with compilation, validation and saving
    timed_steps: int = 0  # steps but the first of each start, which compiles
    step_seconds: float = 0.0  # in those steps
    waiting_seconds: float = 0.0  # in those steps, waiting for a batch with the devices idle

    def consider(self, accuracy: float, loss: float) -> bool:
        """Notes a validation result, and says whether it is the best: by accuracy, then by loss."""
        better = self.best_step is None or (accuracy, -loss) > (self.best_accuracy, -self.best_loss)
        if better:
            self.best_step, self.best_accuracy, self.best_loss = self.step, accuracy, loss
        return better

    def history_lines(self, start: int = 0) -> str:
        return "".join(json.dumps(row) + "\n" for row in self.history[start:])

    def summary(self, batch_size: int) -> dict[str, Any]:
        """The "training" entry of metrics.json."""
        timed = self.step_seconds > 0
        return {
            "steps": self.step,
            "best_step": self.best_step or self.step,
            "seconds": self.seconds,
            "samples_per_second": self.timed_steps * batch_size / self.step_seconds if timed else None,
            "data_wait_share": self.waiting_seconds / self.step_seconds if timed else None,
        }

    def copy(self) -> "RunLog":
        """One that later steps leave as it is."""
        return dataclasses.replace(
            self, plateau=dataclasses.replace(self.plateau), history=list(self.history)
        )

    def to_json(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "RunLog":
        return dataclasses.replace(cls(**stored), plateau=Plateau(**stored["plateau"]))
