"""A run on one labelled scene: its samples, the choice of its refinement, and its scores."""

from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from msrs_jax.config.schema import Config
from msrs_jax.data import groups
from msrs_jax.data.context import SwappedContext
from msrs_jax.data.pixels import Pixels, anywhere, at_most
from msrs_jax.data.roles import TEST, TRAIN, VALIDATION, class_sizes
from msrs_jax.data.samples import Lesson, Samples
from msrs_jax.data.splits import Split, is_dense, split_scene
from msrs_jax.io import maps
from msrs_jax.io.labels.reading import Labels
from msrs_jax.io.rasters.geotiff import Scratch
from msrs_jax.io.scene import Scene, fingerprint, open_labelled
from msrs_jax.parallel.mesh import Devices
from msrs_jax.refining.choosing import Refiner, candidates_for
from msrs_jax.refining.refinement import Refinement
from msrs_jax.refining.views import Views
from msrs_jax.reporting.baselines import pixel_checks
from msrs_jax.reporting.evidence import AttentionExample, SceneEvidence, to_picture
from msrs_jax.reporting.interval import oa_interval
from msrs_jax.reporting.metrics import OVERALL, score
from msrs_jax.reporting.rival import rival_scores
from msrs_jax.run import mapping
from msrs_jax.run.problem import Problem, Tested
from msrs_jax.tasks.base import ModelSpec, task_class
from msrs_jax.tasks.scene import Recipe, SceneTask
from msrs_jax.training.forward import inspect

_ATTENTION_EXAMPLES = 4
_DONORS = 512  # patches that swapped context is taken from
_REFIT_PIXELS = 2000  # the most of a class that a refit draws, unless split.train counts more


def load_scene(config: Config) -> Problem:
    kind = task_class(config.model)
    assert issubclass(kind, SceneTask)
    kind.check_pan(config.data.pan, "data.pan", config.model.network)
    scene, labels = open_labelled(config.data)
    task, views = kind.fitted(config, scene, labels.classes, is_dense(labels))
    split = split_scene(labels, config.split, patch=task.patch, radius=task.radius, seed=config.seed)
    return LabelledScene(task, config, scene, labels, split, views).problem()


@dataclass
class LabelledScene:
    task: SceneTask[Any]
    config: Config
    scene: Scene
    labels: Labels
    split: Split
    views: Views | None  # None where nothing is refined
    _mapper: mapping.Mapper | None = None

    def problem(self) -> Problem:
        roles, config = self.split.roles, self.config.split
        # Whole groups may hold more pixels than a count asks for.
        limits = [int(count) if count >= 1 else None for count in (config.train, config.val)]
        return Problem(
            self.task,
            self._training(roles == TRAIN, limits[0]),
            self.task.stored_samples(
                self.scene, self._drawn(roles == VALIDATION, limits[1]), self._fingerprints
            ),
            self._fingerprints,
            write_split=lambda workdir: maps.write_split(workdir / "split.tif", self.scene.grid, roles),
            test=self._test,
            all_labels=lambda: self._lesson(self.labels.index >= 0, max(limits[0] or 0, _REFIT_PIXELS)),
            conclude=self._conclude,
            class_sizes=self._sizes((roles != TEST) & (roles != VALIDATION)),
        )

    @cached_property
    def _fingerprints(self) -> dict[str, str]:
        return {f"data.{key}": fingerprint(files) for key, files in self.labels.paths.items()}

    @cached_property
    def _groups(self) -> np.ndarray:
        """What validation and test pixels are resampled by."""
        return groups.label_groups(self.labels)

    @cached_property
    def _recipe(self) -> Recipe:
        if self.split.kind == "random" and self.labels.fixed_test is None:
            return self.task.recipes["random"]
        return self.task.recipes["dense" if is_dense(self.labels) else "sparse"]

    def _sizes(self, chosen: np.ndarray) -> list[int]:
        return class_sizes(self.labels.index[chosen], len(self.labels.classes))

    def _drawn(self, chosen: np.ndarray, limit: int | None) -> Pixels:
        rng = np.random.default_rng(self.config.seed)
        return Pixels.at(self.labels, at_most(self.labels.index, chosen, limit, rng))

    def _lesson(self, chosen: np.ndarray, limit: int) -> Lesson:
        return Lesson(self._training(chosen, limit), self._sizes(chosen))

    def _training(self, chosen: np.ndarray, limit: int | None) -> Samples:
        task, scene, train = self.task, self.scene, self.config.train
        pixels, share = self._drawn(chosen, limit), train.swap_context
        samples = task.stored_samples(scene, pixels, self._fingerprints)
        if share is None:
            share = self._recipe.swapped_share
        if not share:
            return samples
        elsewhere = anywhere(scene.image, _DONORS, np.random.default_rng(self.config.seed))
        donors = task.stored_samples(scene, elsewhere, self._fingerprints)
        return SwappedContext(
            samples, donors, task.patch, share, train.swap_keep, task.off_centre(scene, pixels)
        )

    def _test(self, network: Any, devices: Devices, workdir: Path) -> Tested:
        task, scene, classes = self.task, self.scene, self.labels.classes
        roles, out = self.split.roles, workdir / "map.tif"
        tested, learnt = roles == TEST, roles == TRAIN
        self._mapper = mapper = mapping.Mapper(task, network, devices)
        spec, added = task.spec, {}
        if self.views is None:
            mapper.write(network, None, scene, out)
        else:
            # Once it has served to choose, validation on ground of its own is worth learning from.
            learnt = learnt | ((roles == VALIDATION) & self.split.apart)
            refinement = None
            with closing(mapper.probabilities(network, scene, workdir)) as bare:
                if devices.is_leader:
                    refinement = self._choose(self.views, bare, learnt)
                    mapping.write_refined(refinement, scene, bare, classes, out)
                    scores = score(
                        self.labels.index[tested], mapping.winners(bare, scene.grid)[tested], classes
                    )
                    added = {
                        "network": {key: scores[key] for key in OVERALL},
                        "refinement": vars(refinement.settings),
                    }
            spec = replace(spec, refinement=_from_leader(refinement, devices))
        if not devices.is_leader:
            return Tested(spec)
        maps.write_png(out, workdir / "map.png", classes)
        # Scoring the written file means that the accuracy is that of the map which the user gets.
        predicted = maps.read_map(out, classes)
        metrics = self._scores(predicted, learnt) | added
        evidence = SceneEvidence(scene, self.labels, roles, predicted, self._attention(network, tested))
        return Tested(spec, metrics, evidence)

    def _choose(self, views: Views, bare: Scratch, learnt: np.ndarray) -> Refinement:
        roles = self.split.roles
        refiner = Refiner(self.scene, self.labels, views, self._sizes(roles != TEST), self.config.seed)
        candidates = candidates_for(self.config.refine, self._recipe.usual, self.task.head_views)
        settings = refiner.choose(candidates, bare, roles == TRAIN, roles == VALIDATION, self._groups)
        return refiner.fitted(settings, learnt)

    def _scores(self, predicted: np.ndarray, learnt: np.ndarray) -> dict[str, Any]:
        task, scene, labels, seed = self.task, self.scene, self.labels, self.config.seed
        roles = self.split.roles
        tested = roles == TEST
        metrics = score(labels.index[tested], predicted[tested], labels.classes)
        metrics["oa_interval"] = oa_interval(
            labels.index[tested] == predicted[tested], self._groups[tested], seed
        )
        metrics |= pixel_checks(
            scene, labels, roles, predicted, radius=task.radius, patch=task.patch, seed=seed, learnt=learnt
        )
        metrics["split"] |= {"kind": self.split.kind, "validation_apart": self.split.apart}
        metrics["baselines"]["rival"] = rival_scores(scene, labels, roles, learnt, predicted, seed)
        return metrics

    def _conclude(self, spec: ModelSpec, network: Any, devices: Devices, folder: Path) -> ModelSpec:
        if (chosen := spec.refinement) is not None:
            labelled = self.labels.index >= 0
            refiner = Refiner(self.scene, self.labels, chosen.views, self._sizes(labelled), self.config.seed)
            refitted = refiner.fitted(chosen.settings, labelled) if devices.is_leader else None
            spec = replace(spec, refinement=_from_leader(refitted, devices))
        mapper = self._mapper or mapping.Mapper(self.task, network, devices)
        mapper.write(network, spec.refinement, self.scene, folder / "map.tif")
        devices.on_leader(lambda: maps.write_png(folder / "map.tif", folder / "map.png", spec.classes))
        return spec

    def _attention(self, network: Any, tested: np.ndarray) -> list[AttentionExample]:
        """The attention maps at a test pixel of each of the commonest classes."""
        rng, labels = np.random.default_rng(self.config.seed), self.labels
        counts = np.bincount(labels.index[tested], minlength=len(labels.classes))
        commonest = [c for c in np.argsort(-counts, kind="stable")[:_ATTENTION_EXAMPLES] if counts[c]]
        chosen = [rng.choice(np.flatnonzero(tested & (labels.index == c))) for c in commonest]
        if not chosen:
            return []
        pixels = Pixels.at(labels, np.array(chosen))
        batch = self.task.samples(self.scene, pixels).batch(np.arange(len(chosen)), None, False)
        inputs, attention = inspect(self.task, network, batch)
        return [
            AttentionExample(
                f"{labels.classes.names[pixels.labels[i]]}, row {pixels.rows[i]}, column {pixels.cols[i]}",
                to_picture(inputs[self.task.picture_input][i]),
                {name: values[i] for name, values in attention.items()},
            )
            for i in range(len(chosen))
        ]


def _from_leader(refinement: Refinement | None, devices: Devices) -> Refinement:
    """Every host takes part in storing the model, so all need the leader's refinement."""
    own = (refinement.to_json(), refinement.arrays()) if refinement else (None, {})
    return Refinement.from_stored(*devices.from_leader(*own))
