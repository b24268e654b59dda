"""The scores and checks of a run's maps, gathered a scene at a time."""

from typing import Any

import numpy as np

from msrs_jax.datasets.roles import ROLE_NAMES, TEST
from msrs_jax.evaluation.baselines import spectral_baseline, split_counts
from msrs_jax.evaluation.ground import GroundSampler
from msrs_jax.evaluation.interval import group_interval, group_tallies
from msrs_jax.evaluation.leakage import LeakageChecks
from msrs_jax.evaluation.metrics import OVERALL, brief, count_pairs, median_scene, score_tally
from msrs_jax.evaluation.predictions import BARE, MAP, Part, Recorder, from_text
from msrs_jax.evaluation.rival import rival_scores
from msrs_jax.progress import Progress
from msrs_jax.sampling.subsets import SplitScene, Subset


class SceneScores:
    def __init__(self, learnt: Subset, patch: int, radius: int, seed: int) -> None:
        """`learnt` are the labels that the maps were fitted to."""
        self._split, self._seed, self._classes = learnt.split, seed, learnt.split.survey.classes
        self._facts = {"unit": "pixels", "fixed_test": False, "patch": int(patch), "radius": int(radius)}
        self._learnt, self._checks = learnt.roles, LeakageChecks(learnt, radius)
        self._sampler = GroundSampler(self._split, seed)
        self._tallies: dict[str, Any] = {"map": 0}
        self._groups: list[np.ndarray] = []  # the right answers and the size of each
        self.rows: list[dict[str, Any]] = []  # of by_scene.csv
        self.recorder = Recorder()  # complete after `metrics`

    def add(self, part: SplitScene, predicted: np.ndarray, bare: str | list[list[int]] | None) -> None:
        """`predicted` (n,) is the map at each label, and `bare` the network's own test classes, `as_text`.

        A run that an earlier release began has noted only their `count_pairs`.
        """
        split, labels, tested = self._split, part.labels, part.roles == TEST
        role = split.scene_roles[part.number] if split.survey.listed else TEST
        tally = count_pairs(
            labels.codes[part.roles == role], predicted[part.roles == role], len(self._classes)
        )
        scores = score_tally(tally, self._classes)
        self.rows.append(
            {"name": split.survey.entries[part.number].name, "split": ROLE_NAMES[role]}
            | {key: scores[key] for key in (*OVERALL, "support")}
        )
        if tested.any():
            self._tallies["map"] += tally
            truth, found = labels.codes[tested], {MAP: predicted[tested]}
            if isinstance(bare, str):
                found[BARE] = from_text(bare)
                bare = count_pairs(truth, found[BARE], len(self._classes)).tolist()
            if bare is not None:
                self._tallies["bare"] = self._tallies.get("bare", 0) + np.array(bare)
            # What was split is what is resampled: whole scenes, or the polygons and regions of one.
            groups = np.zeros(len(truth), np.int8) if split.survey.listed else labels.groups[tested]
            self._groups.append(group_tallies(truth == found[MAP], groups))
            name = split.survey.entries[part.number].name if split.survey.listed else ""
            self.recorder.add(Part(name, labels.places[tested], groups, truth, found))
        self._facts["fixed_test"] = labels.fixed is not None
        self._checks.add(part, predicted)
        self._sampler.add(part, predicted)

    def median_scene(self) -> int:
        """The number of the test scene of median accuracy."""
        return median_scene(self.rows)

    def metrics(self) -> dict[str, Any]:
        split, ground = self._split, self._sampler.ground()
        with Progress("scoring the baselines"):
            baselines = {
                "nearest_label": self._checks.nearest_label(),
                "classical": spectral_baseline(ground, self._seed),
                "rival": rival_scores(ground, self._learnt, self._seed, self.recorder),
            }
        facts = self._facts | {"kind": split.kind, "validation_apart": split.apart}
        if split.survey.listed:
            unused = split.counts[split.scene_roles == TEST].sum() - split.counts[..., TEST].sum()
            facts |= {"shared_left_out": int(unused), "shared_tested": split.shared}
        # A polygon that was never seen may be wholly wrong. Not so a scene, or a region that also trains.
        fail_whole = bool(facts["fixed_test"]) or split.kind not in ("random", "scenes")
        metrics = score_tally(self._tallies["map"], self._classes) | {
            "oa_interval": group_interval(np.concatenate(self._groups), fail_whole),
            "split": facts | split_counts(split.counts.sum(0), self._classes),
            "baselines": baselines,
            **self._checks.results(),
            **({"scenes": self.rows} if split.survey.listed else {}),
        }
        if "bare" in self._tallies:
            metrics["network"] = brief(score_tally(self._tallies["bare"], self._classes))
        return metrics
