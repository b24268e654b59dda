"""Which scenes of a list train, validate and test."""

import logging

import numpy as np

from msrs_jax.config.schema import SplitConfig
from msrs_jax.datasets.roles import TEST, TRAIN, UNUSED, VALIDATION
from msrs_jax.errors import UserError

log = logging.getLogger(__name__)

_VALIDATION_SHARE, _TEST_SHARE = 0.1, 0.25  # of the scenes, where split.val and split.train are counts
_TRIES = 64


def split_scenes(
    counts: np.ndarray, given: np.ndarray, config: SplitConfig, seed: int, middles: np.ndarray | None = None
) -> np.ndarray:
    """The role of each scene, from its labels (scenes, classes) and any role that it was `given`.

    Scenes with no role fill the sides that no scene was given, and otherwise train. Unlabelled ones are
    unused. With their `middles` (scenes, 2), the scenes that are held out lie together at one edge.
    """
    labelled = counts.any(1)
    if TEST not in given[labelled] and names_its_test(given[labelled]):
        log.info("No scene is marked as test, so those marked as validation test, and choose nothing.")
        given = np.where(given == VALIDATION, TEST, given)
    roles = np.where(labelled, np.where(given == UNUSED, TRAIN, given), UNUSED).astype(np.uint8)
    validation = config.val if config.val < 1 else _VALIDATION_SHARE
    test = _TEST_SHARE if config.train >= 1 else max(0, 1 - config.train - validation)
    for role, share, spare in ((TEST, test, 1), (VALIDATION, validation, 2)):
        training = np.flatnonzero(roles == TRAIN)
        # A list that names training and test scenes alone leaves validation to us, but never the test.
        free = training if role == VALIDATION else training[given[training] == UNUSED]
        if (roles == role).any() or (role == VALIDATION and not share):
            continue
        wanted = min(max(1, round(share * labelled.sum())), len(free), len(training) - spare)
        if wanted > 0:
            rng = np.random.default_rng([seed, role])
            roles[_held_out(counts, training, free, wanted, middles, rng)] = role
    for role, verb in ((TRAIN, "train"), (TEST, "test")):
        if not (roles == role).any():
            raise UserError(
                f"No labelled scene is left to {verb} on. Whole scenes are split, so list at least two, and"
                f" mark one `{verb}` if the list has a split column. A single scene goes in data.image."
            )
    return roles


def names_its_test(given: np.ndarray) -> bool:
    """Whether the roles that a list gives its labelled scenes say which of them test."""
    return TEST in given or set(given.tolist()) == {TRAIN, VALIDATION}


def _held_out(
    counts: np.ndarray,
    training: np.ndarray,
    free: np.ndarray,
    wanted: int,
    middles: np.ndarray | None,
    rng: np.random.Generator,
) -> np.ndarray:
    """The first of some random draws that leaves training the most classes, and then holds out the most."""
    total = counts[training].sum(0)

    def draw() -> np.ndarray:
        if middles is None:
            return rng.choice(free, wanted, replace=False)
        return free[np.argsort(middles[free] @ rng.standard_normal(2), kind="stable")[:wanted]]

    def worth(chosen: np.ndarray) -> tuple[int, int]:
        taken = counts[chosen].sum(0)
        return int(np.count_nonzero(total - taken)), int(np.count_nonzero(taken))

    return max((draw() for _ in range(_TRIES)), key=worth)
