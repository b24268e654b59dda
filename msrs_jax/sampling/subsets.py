"""A set of scenes whose labels have roles, and pixels drawn from those of some roles.

A scene that is given alone is split pixel by pixel, and a list scene by scene. From there on they are alike.
"""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from msrs_jax.config.schema import SplitConfig
from msrs_jax.datasets.locations import Overlaps
from msrs_jax.datasets.roles import ROLE_NAMES, TEST, TRAIN, UNUSED, VALIDATION
from msrs_jax.datasets.survey import Survey
from msrs_jax.errors import UserError, some
from msrs_jax.io.labels.pixels import Labels
from msrs_jax.io.scene import Scene
from msrs_jax.sampling import stored_split
from msrs_jax.sampling.pixels import Pixels, anywhere
from msrs_jax.sampling.quotas import announce, role_counts
from msrs_jax.sampling.scene_split import names_its_test, split_scenes
from msrs_jax.sampling.splits import PixelSplit, split_scene
from msrs_jax.sampling.thinning import reserved, thin_groups

log = logging.getLogger(__name__)

_MUCH_OVERLAP = 0.25  # from there on, scenes that are held out at random would share most of their ground


class SplitScene(NamedTuple):
    number: int
    scene: Scene
    labels: Labels
    roles: np.ndarray  # uint8 (n,)

    def draw(self, wanted: np.ndarray, among: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The sorted positions of `wanted[k]` labels of each class k, from where `among` (n,) is true."""
        each = [(np.flatnonzero(among & (self.labels.codes == k)), n) for k, n in enumerate(wanted) if n]
        return np.sort(np.concatenate([rng.choice(own, n, replace=False) for own, n in each]))


class Split:
    """`counts` (scenes, classes, 4) holds the labels of each role, once `divide` has been called."""

    def __init__(self, survey: Survey, config: SplitConfig, seed: int) -> None:
        """Decides which scenes train, so that the preprocessing can be fitted."""
        self.survey, self._config, self._seed = survey, config, seed
        self.overlaps = Overlaps(survey.grids)
        self.shared = 0  # the test labels on ground that trains or validates
        self._pixels: PixelSplit | None = None
        self._covering: dict[int, list[int]] = {}  # the scenes whose ground each leaves unused
        self._drawn = np.array([TRAIN], np.uint8)  # the scenes' roles before any thinning
        self.scene_roles = self._split_list() if survey.listed else self._drawn

    def _split_list(self) -> np.ndarray:
        survey, config, labelled = self.survey, self._config, np.asarray(self.survey.counts.any(1))
        if config.reuse:
            self._drawn = stored_split.reused_items(config.reuse, [e.name for e in survey.entries], labelled)
            return self._drawn
        given = np.array([ROLE_NAMES.index(entry.split or "unused") for entry in survey.entries])
        together = config.exclude_shared and self.overlaps.share > _MUCH_OVERLAP
        middles = self.overlaps.middles() if together else None
        drawn = config if names_its_test(given[labelled]) else reserved(config)
        self._drawn = split_scenes(survey.counts, given, drawn, self._seed, middles)
        roles = self._drawn.copy()
        if drawn != config:
            thin_groups(roles, np.zeros(len(roles), int), np.arange(len(roles)), config, self._seed)
        return roles

    def divide(self, patch: int, radius: int) -> None:
        """Gives every label its role, and logs the result. The sizes are those of `split_scene`."""
        if self.survey.listed:
            self.counts = self.survey.counts[..., None] * (self.scene_roles[:, None, None] == np.arange(4))
            self._exclude_shared()
            self._announce()
        else:
            (scene, labels), reused = self.survey.labelled(0), self._config.reuse
            self._pixels = (
                stored_split.reused_pixels(reused, labels, scene.grid, scene.image.name, radius)
                if reused
                else split_scene(labels, self._config, patch=patch, radius=radius, seed=self._seed)
            )
            self.counts = role_counts(labels.codes, self._pixels.roles, len(labels.classes))[None]

    @property
    def fingerprints(self) -> dict[str, str]:
        roles = self._pixels.roles if self._pixels else self.scene_roles
        return stored_split.fingerprints(self._config.reuse, roles)

    @property
    def kind(self) -> str:
        return self._pixels.kind if self._pixels else "scenes"

    @property
    def apart(self) -> bool:
        """Whether validation has ground of its own."""
        return self._pixels.apart if self._pixels else True

    def scene(self, number: int) -> SplitScene:
        scene, labels = self.survey.labelled(number)
        if self._pixels:
            return SplitScene(number, scene, labels, self._pixels.roles)
        shared = self.overlaps.covered(number, labels.places, self._covering.get(number, ()))
        return SplitScene(number, scene, labels, np.where(shared, UNUSED, self.scene_roles[number]))

    def subset(self, *roles: int) -> "Subset":
        return Subset(self, roles)

    def _exclude_shared(self) -> None:
        """Leaves a held-out label unused where a scene that is learnt from shows the same ground."""
        roles, drawn, counts = self.scene_roles, self._drawn, self.counts
        for role in (VALIDATION, TEST):
            covering = {
                number: earlier
                for number, others in self.overlaps.neighbours.items()
                if roles[number] == role and (earlier := [m for m in others if UNUSED < drawn[m] < role])
            }
            shared = counts[..., role] * self.overlaps.one_place
            for number, others in covering.items():
                labels = self.survey.labelled(number)[1]
                inside = self.overlaps.covered(number, labels.places, others)
                shared[number] = np.bincount(labels.codes[inside], minlength=shared.shape[1])
            count, total = int(shared.sum()), int(counts[..., role].sum())
            if not count:
                continue
            found = f"{count:,} of the {total:,} {ROLE_NAMES[role]} pixels lie on ground that is learnt from"
            if self._config.exclude_shared and count < total:
                log.warning("The scenes overlap: %s, and are left out.", found)
                self._covering |= covering
                counts[..., role] -= shared
                counts[..., UNUSED] += shared
            else:
                log.warning("The scenes overlap: %s. Expect less on new ground than they score.", found)
                self.shared += count * (role == TEST)

    def _announce(self) -> None:
        survey, roles = self.survey, self.scene_roles
        names, sides = np.array([entry.name for entry in survey.entries]), np.bincount(roles, minlength=4)[1:]
        for key in ("block_size", "max_iou", "buffer"):
            if getattr(self._config, key) is not None:
                log.info("Whole scenes are split, so split.%s has no effect.", key)
        log.info("Of %d scenes, %d train, %d validate and %d test.", len(roles), *sides)
        announce(self.counts.sum(0), survey.classes, [0] * len(survey.classes), "pixels")
        if (unlabelled := ~survey.counts.any(1)).any():
            log.warning("Scenes with no label are only mapped: %s.", some(names[unlabelled].tolist()))
        digests = np.array(survey.image_digests)
        if (copies := (roles == TEST) & np.isin(digests, digests[np.isin(roles, (TRAIN, VALIDATION))])).any():
            raise UserError(
                "These test scenes are copies of scenes that train or validate:"
                f" {some(names[copies].tolist())}. Remove the copies, which would flatter the accuracy."
            )


@dataclass(frozen=True)
class Subset:
    """The labels of some roles."""

    split: Split
    roles: tuple[int, ...]

    @cached_property
    def counts(self) -> np.ndarray:
        """(scenes, classes)."""
        return np.asarray(self.split.counts[..., self.roles].sum(-1))

    @property
    def numbers(self) -> list[int]:
        """Of the scenes that have any."""
        return list(np.flatnonzero(self.counts.any(1)).tolist())

    def class_sizes(self, *more: int) -> list[int]:
        """Each class's labels, with those of `more` roles on the same scenes."""
        return list(self.split.counts[self.numbers][..., list({*self.roles, *more})].sum((0, 2)).tolist())

    def __iter__(self) -> Iterator[tuple[SplitScene, np.ndarray]]:
        """Each scene that has any, and which of its labels they are."""
        for number in self.numbers:
            part = self.split.scene(number)
            yield part, np.isin(part.roles, self.roles)

    def draw(self, quotas: np.ndarray, rng: np.random.Generator) -> Iterator[tuple[SplitScene, Pixels]]:
        """So many (scenes, classes) at random, in row-major order."""
        for number in np.flatnonzero(quotas.any(1)).tolist():
            part = self.split.scene(number)
            chosen = np.isin(part.roles, self.roles)
            if len(quotas) > 1 or (quotas < self.counts).any():
                chosen = part.draw(quotas[number], chosen, rng)
            yield part, Pixels.at(part.labels, chosen)


def allocate(counts: np.ndarray, limit: int, rng: np.random.Generator) -> np.ndarray:
    """How many of `counts` (scenes, columns) to draw, for up to `limit` of each column, spread evenly."""
    if len(counts) == 1:
        return np.asarray(np.minimum(counts, limit))
    drawn = counts.copy()
    for column, total in enumerate(counts.sum(0)):
        if total > limit:  # systematic sampling: no scene is asked for more than it has
            marks = ((np.arange(limit) + rng.random()) * total / limit).astype(np.int64)
            drawn[:, column] = np.bincount(
                np.searchsorted(counts[:, column].cumsum(), marks, "right"), minlength=len(counts)
            )
    return drawn


def anywhere_in(survey: Survey, numbers: list[int], count: int, seed: int) -> Iterator[tuple[int, Pixels]]:
    """About `count` valid pixels of some scenes, labelled or not, by the scene's number."""
    rng, areas = np.random.default_rng(seed), np.zeros((len(survey.shapes), 1), np.int64)
    areas[numbers, 0] = np.prod(survey.shapes, 1)[numbers] if survey.listed else count
    for number, (wanted,) in enumerate(allocate(areas, count, rng).tolist()):
        if wanted:
            yield number, anywhere(survey.scene(number).image, wanted, rng)
