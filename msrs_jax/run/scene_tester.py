"""What follows training on scenes: choosing the refinement, mapping every scene, and scoring the maps."""

import itertools
import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from msrs_jax.config.schema import Config
from msrs_jax.datasets.roles import TEST, TRAIN, UNUSED, VALIDATION
from msrs_jax.evaluation.predictions import as_text
from msrs_jax.evaluation.scenes import SceneScores
from msrs_jax.inference.job import Draft, Job
from msrs_jax.inference.mapping import Mapper
from msrs_jax.io import maps
from msrs_jax.io.areas import mapped_areas
from msrs_jax.io.atomic import UNFINISHED
from msrs_jax.io.grid import Window
from msrs_jax.io.ledger import Ledger, stamps
from msrs_jax.io.run_files import FINAL, MAPPED
from msrs_jax.io.tables import write_table
from msrs_jax.parallel.mesh import Devices
from msrs_jax.progress import Progress
from msrs_jax.refining.choosing import Chooser, Tiles, candidates_for, fit_heads
from msrs_jax.refining.refinement import Refinement, Settings
from msrs_jax.refining.views import Views
from msrs_jax.reporting.illustrations import AttentionExample, SceneIllustrations, to_picture
from msrs_jax.run.problem import Tested, Tester
from msrs_jax.sampling.pixels import Pixels, tiles_with
from msrs_jax.sampling.subsets import Split, SplitScene
from msrs_jax.tasks.base import ModelSpec
from msrs_jax.tasks.scene import SceneTask
from msrs_jax.training.forward import inspect

log = logging.getLogger(__name__)

LABELLED_TILE = 64  # the side of the tiles that the scored map of a large scene is made of
_ATTENTION_EXAMPLES = 4


@dataclass
class SceneTester(Tester):
    task: SceneTask[Any]
    config: Config
    split: Split
    views: Views | None  # None where nothing is refined
    default: Settings
    _mapper: Mapper | None = None
    _partial: bool = False  # whether any scored map is
    _resumed: bool = False  # whether an earlier command spent time on the maps too

    def choose(self, network: Any, devices: Devices, workdir: Path) -> ModelSpec:
        self._resumed = (workdir / MAPPED).exists() or any(workdir.rglob(f".*{UNFINISHED}"))
        if self.views is None:
            return self.task.spec
        mapper, ledger = self._mapper_on(network, devices), Ledger(workdir / MAPPED)
        candidates = candidates_for(self.config.refine, self.default, self.task.head_views)
        key = f"choice {mapper.digest(network)}"
        if (best := devices.on_leader(lambda: ledger.get(key))) is None:
            chooser = Chooser(candidates, self.views, self.split, self.config.seed)

            def score(part: SplitScene, tiles: Tiles, draft: Draft) -> None:
                with Progress("choosing the refinement"):
                    chooser.add(part, tiles, draft.read)

            def near(part: SplitScene, tiles: Tiles) -> tuple[Job, list[Window]]:
                path, windows = self._path(workdir, part.number), _round(part, tiles)
                job = Job(part.scene, path, partial(score, part, tiles), self._tiles(part))
                return job, [window.grown(chooser.halo) for window in windows]

            mapper.classify(network, itertools.starmap(near, chooser.ground()))
            best = devices.on_leader(lambda: ledger.put(key, chooser.best()))
        return self._with_head(self.task.spec, candidates[best], self._learnt, devices)

    def test(self, spec: ModelSpec, network: Any, devices: Devices, workdir: Path) -> Tested | None:
        split, classes = self.split, spec.classes
        if not devices.is_leader:
            self._map(spec, network, devices, workdir, True)
            return None
        scores = SceneScores(split.subset(*self._learnt), self.task.patch, self.task.radius, self.config.seed)

        def score(part: SplitScene, bare: Any) -> None:
            # Scoring the written file means that the accuracy is that of the map which the user gets.
            scores.add(
                part, maps.read_at(self._path(workdir, part.number), classes, part.labels.places), bare
            )

        self._map(spec, network, devices, workdir, True, score)
        metrics = scores.metrics() | {"areas": {"map": self._areas(workdir)}}
        scores.recorder.write(workdir)
        metrics["mapping"] = {"seconds": None if self._resumed else self._mapper_on(network, devices).seconds}
        if spec.refinement:
            metrics["refinement"] = vars(spec.refinement.settings)
        if self._partial:
            metrics["areas"]["map"]["partial"] = True
        if split.survey.listed:
            write_table(
                workdir / "by_scene.csv", list(scores.rows[0]), ([*row.values()] for row in scores.rows)
            )
        part = split.scene(scores.median_scene())
        path, name = self._path(workdir, part.number), split.survey.entries[part.number].name
        illustrations = SceneIllustrations(
            *part[1:],
            maps.read_at(path, classes, part.labels.places),
            partial(maps.read_map, path, classes),
            self._attention(network, part),
            name=name if split.survey.listed else None,
        )
        return Tested(metrics, illustrations)

    def refit(self, spec: ModelSpec, devices: Devices) -> ModelSpec:
        if spec.refinement is None:
            return spec
        return self._with_head(spec, spec.refinement.settings, (UNUSED, TRAIN, VALIDATION, TEST), devices)

    def finish(
        self, spec: ModelSpec, network: Any, devices: Devices, folder: Path, tested: Tested | None
    ) -> Tested | None:
        self._map(spec, network, devices, folder, False)
        if tested is None:
            return None
        metrics, illustrations = tested
        assert isinstance(illustrations, SceneIllustrations)
        metrics["areas"][FINAL] = self._areas(folder)
        if not self.split.survey.listed:
            illustrations = replace(
                illustrations, final=partial(maps.read_map, self._path(folder, 0), spec.classes)
            )
        return Tested(metrics, illustrations)

    @property
    def _learnt(self) -> tuple[int, ...]:
        """Once it has served to choose, validation on ground of its own is worth the head's learning from."""
        return (TRAIN, VALIDATION) if self.split.apart and self.views else (TRAIN,)

    def _with_head(
        self, spec: ModelSpec, settings: Settings, roles: tuple[int, ...], devices: Devices
    ) -> ModelSpec:
        """Every host must know how the model is refined, to take the same course through its maps."""

        def fit() -> tuple[Any, dict[str, np.ndarray]]:
            assert self.views is not None
            heads = fit_heads(self.views, [settings.view], self.split.subset(*roles), self.config.seed)
            own = Refinement(settings, self.views, heads.get(str(settings.view)))
            return own.to_json(), own.arrays()

        return replace(spec, refinement=Refinement.from_stored(*devices.read_on_leader(fit)))

    def _mapper_on(self, network: Any, devices: Devices) -> Mapper:
        self._mapper = self._mapper or Mapper(self.task, network, devices)
        return self._mapper

    def _path(self, folder: Path, number: int) -> Path:
        survey = self.split.survey
        return folder / (f"maps/{survey.entries[number].name}.tif" if survey.listed else "map.tif")

    def _areas(self, folder: Path) -> dict[str, Any]:
        paths = [self._path(folder, number) for number in range(len(self.split.scene_roles))]
        return mapped_areas(paths, self.split.survey.classes)

    def _tiles(self, part: SplitScene) -> list[Window] | None:
        """Those that the scored map covers, if the scene is large and the final map will cover all of it."""
        grid, limit = part.scene.grid, self.config.map.scored_pixels
        if not self.config.train.refit or limit is None or math.prod(grid.shape) <= limit:
            return None
        tiles = [tile for tile, *_ in tiles_with(grid, LABELLED_TILE, part.labels.places)]
        # Small tiles repeat much of their halo, so past a quarter of the scene they would save nothing.
        return tiles if 4 * len(tiles) * LABELLED_TILE**2 < math.prod(grid.shape) else None

    def _map(
        self,
        spec: ModelSpec,
        network: Any,
        devices: Devices,
        folder: Path,
        scored: bool,
        use: Callable[[SplitScene, Any], None] = lambda *_: None,
    ) -> None:
        """Writes each map that is not written yet.

        On the leader, `use` gets the scenes in order, each with the bare network's classes on its test.
        """
        mapper, ledger, survey = self._mapper_on(network, devices), Ledger(folder / MAPPED), self.split.survey

        def store(part: SplitScene, draft: Draft) -> None:
            out, tested, bare = draft.job.out, (part.roles == TEST) & scored, None
            if spec.refinement and tested.any():
                bare = as_text(draft.bare_classes(part.labels.places[tested]))
            if not survey.listed:
                maps.write_png(out, folder / "map.png", spec.classes)
            ledger.put(
                mapper.key(network, spec.refinement, draft.job), {"stamp": stamps([out]), "bare": bare}
            )
            use(part, bare)
            progress.advance(1)

        def look_up(part: SplitScene) -> tuple[bool, SplitScene, Job]:
            tiles = self._tiles(part) if scored else None
            if tiles is not None and not self._partial:
                self._partial = True
                log.info("The scored map of a large scene covers only the tiles that hold labels.")
            job = Job(part.scene, self._path(folder, part.number), partial(store, part), tiles)
            key = mapper.key(network, spec.refinement, job)
            return devices.on_leader(partial(_is_written, ledger, key, job.out)), part, job

        with Progress("scenes", len(survey.entries) * survey.listed, "scenes") as progress:
            every = map(look_up, map(self.split.scene, range(len(survey.entries))))
            for written, alike in itertools.groupby(every, lambda found: found[0]):
                if not written:
                    mapper.write(network, spec.refinement, (job for *_, job in alike))  # noqa: B031
                for _, part, job in alike if written and devices.is_leader else ():  # noqa: B031
                    use(part, ledger.get(mapper.key(network, spec.refinement, job))["bare"])
                    progress.advance(1)

    def _attention(self, network: Any, part: SplitScene) -> list[AttentionExample]:
        """The attention maps at a test pixel of each of the commonest classes."""
        task, labels, tested = self.task, part.labels, part.roles == TEST
        rng, counts = np.random.default_rng(self.config.seed), np.bincount(labels.codes[tested])
        commonest = [c for c in np.argsort(-counts, kind="stable")[:_ATTENTION_EXAMPLES] if counts[c]]
        chosen = [rng.choice(np.flatnonzero(tested & (labels.codes == c))) for c in commonest]
        pixels = Pixels.at(labels, np.array(chosen))
        batch = task.samples(part.scene, pixels).batch(np.arange(len(chosen)), None, False)
        inputs, attention = inspect(task, network, batch)
        return [
            AttentionExample(
                f"{labels.classes.names[pixels.labels[i]]}, row {pixels.rows[i]}, column {pixels.cols[i]}",
                to_picture(inputs[task.picture_input][i]),
                {name: values[i] for name, values in attention.items()},
            )
            for i in range(len(chosen) * bool(attention))
        ]


def _is_written(ledger: Ledger, key: str, out: Path) -> bool:
    return bool((ledger.get(key) or {}).get("stamp") == stamps([out]))


def _round(part: SplitScene, tiles: Tiles) -> list[Window]:
    """Small windows that hold the labels of some tiles."""
    places = part.labels.places[np.concatenate([chosen for _, chosen in tiles])]
    return [tile for tile, *_ in tiles_with(part.scene.grid, LABELLED_TILE, places)]
