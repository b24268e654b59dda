"""The folder of runs that differ only in seed. No JAX."""

import dataclasses
from typing import Any

from msrs_jax.config.schema import Config
from msrs_jax.run.folder import RunFolder, read_json

ELSEWHERE = "elsewhere.txt"  # in the copy of a run's results: it names the host that has the model


class SeriesFolder(RunFolder):
    """It holds run_0, run_1 and so on, and may be asked for more of them."""

    def _stored(self) -> dict[str, Any] | None:
        if any(self.path.glob(f"run_*/{ELSEWHERE}")) and (self.path / "config.json").exists():
            return read_json(self.path / "config.json", "config")
        return super()._stored()

    def kept_values(self, config: Config) -> dict[str, Any]:
        if (stored := self._stored()) and any(self.path.glob("run_*/config.json")):
            config = dataclasses.replace(config, runs=min(config.runs, stored["config"]["runs"]))
        return super().kept_values(config)

    def drop_summary_short_of(self, runs: int) -> None:
        if self.finished and len(read_json(self.path / "metrics.json").get("runs", ())) < runs:
            for name in ("report.html", "metrics.json"):
                (self.path / name).unlink()
