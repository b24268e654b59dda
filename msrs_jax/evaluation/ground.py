"""The pixels that the classical baselines learn from and are scored on."""

from dataclasses import dataclass

import numpy as np

from msrs_jax.datasets.roles import TEST, TRAIN, UNUSED, VALIDATION
from msrs_jax.io.labels.pixels import Labels
from msrs_jax.io.scene import Scene
from msrs_jax.sampling.crops import SIDE, Crops
from msrs_jax.sampling.pixels import Pixels
from msrs_jax.sampling.subsets import Split, SplitScene, allocate

_CROPS = {TRAIN: 1000, VALIDATION: 100, TEST: 360}
_REACH = 5  # of the rival's window statistics and majority filter together


@dataclass(frozen=True)
class Ground:
    """A scene that was given alone, or small crops of a list's scenes as one."""

    scene: Scene
    labels: Labels
    roles: np.ndarray  # (n,), for each label
    predicted: np.ndarray  # (n,), by the run's map
    inside: np.ndarray | None = None  # of crops: bool (rows, cols), false beyond their scenes' edges
    ranks: np.ndarray | None = None  # of crops: (n,), each test label's position among all of the list's

    def ranks_of(self, tested: np.ndarray) -> np.ndarray:
        """The positions of some test labels among all the test labels of the run."""
        return (
            np.flatnonzero(self.roles == TEST).searchsorted(tested)
            if self.ranks is None
            else self.ranks[tested]
        )


class GroundSampler:
    """Each crop is centred on a labelled pixel drawn at random, so that crops follow the labels."""

    def __init__(self, split: Split, seed: int) -> None:
        self._split, self._rng, self._crops = split, np.random.default_rng(seed), Crops()
        self._whole: Ground | None = None
        self._wanted = np.zeros_like(split.counts)
        for role, crops in _CROPS.items():
            own = split.counts[..., role].T
            self._wanted[..., role] = allocate(own.reshape(-1, 1), crops, self._rng).reshape(own.shape).T

    def add(self, part: SplitScene, predicted: np.ndarray) -> None:
        number, scene, labels, roles = part
        if not self._split.survey.listed:
            self._whole = Ground(scene, labels, roles, predicted)
        elif (wanted := self._wanted[number]).any():
            centres = Pixels.at(labels, part.draw(wanted.sum(1), roles != UNUSED, self._rng))
            planes = {"codes": labels.codes, "predicted": predicted, "roles": roles.astype(np.int16)}
            planes["ranks"] = self._split.counts[:number, :, TEST].sum() + np.cumsum(roles == TEST) - 1
            self._crops.add(scene, centres, labels.places, **planes)

    def ground(self) -> Ground:
        if self._whole:
            return self._whole
        codes, inside = map(self._crops.plane, ("codes", "inside"))
        middle = np.abs(np.arange(SIDE) - SIDE // 2) <= SIDE // 2 - _REACH - 1
        rows = np.resize(np.pad(middle, (0, self._crops.gap)), len(codes))
        labels = Labels.of(np.where(rows[:, None] & middle, codes, -1), self._split.survey.classes)
        roles, predicted, ranks = (
            self._crops.plane(name).take(labels.places) for name in ("roles", "predicted", "ranks")
        )
        return Ground(self._crops.scene("the scenes"), labels, roles, predicted, inside, ranks)
