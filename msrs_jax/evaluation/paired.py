"""Whether two classifiers differ in OA on the same test pixels, beyond the luck of ground and seeds."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from msrs_jax.evaluation.interval import LEVEL, effective_count


def pair_tallies(one: np.ndarray, other: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From hits (n,): the groups, and their pixels that only `one` has right, only `other`, and in all."""
    names, members = np.unique(groups, return_inverse=True)
    counts = [
        np.bincount(members[chosen], minlength=len(names)) for chosen in (one > other, one < other, ...)
    ]
    return names, np.stack(counts, 1)


def paired_test(tallies: np.ndarray) -> dict[str, Any]:
    """From `pair_tallies` (seeds, groups, 3), with zeros where a seed does not test a group.

    With only one group to resample there is no "p", "low" or "high".
    """
    wins, losses, sizes = np.moveaxis(tallies.astype(float), -1, 0)
    each, discordant = (wins - losses).sum(1) / sizes.sum(1), (wins + losses).sum()
    difference, (seeds, groups) = float(each.mean()), sizes.shape
    z = float((wins - losses).sum() / np.sqrt(max(discordant, 1) * seeds))  # of a seed's mean counts
    found = {"difference": difference, "seeds": seeds, "groups": groups}
    found |= {"mcnemar_z": z, "mcnemar_p": float(2 * special.ndtr(-abs(z)))}
    if groups < 2:
        return found
    variance, freedom = _variance(each, wins - losses, sizes)
    # A few groups may agree by chance, but are never surer than independent pixels would be.
    error = np.sqrt(max(variance, (discordant + 1) / sizes.sum() ** 2))
    margin = float(special.stdtrit(freedom, (1 + LEVEL) / 2) * error)
    p = float(2 * special.stdtr(freedom, -abs(difference) / error))
    return found | {"low": max(difference - margin, -1), "high": min(difference + margin, 1), "p": p}


def _variance(each: np.ndarray, gains: np.ndarray, sizes: np.ndarray) -> tuple[float, float]:
    """That of the mean of `each` seed's difference, with Satterthwaite's degrees of freedom.

    The spread between seeds misses the luck of the ground that they share. That is their covariance, which
    a jackknife finds by leaving out each group in turn.
    """
    seeds, totals, tested = len(each), sizes.sum(1, keepdims=True), np.count_nonzero(sizes, 1, keepdims=True)
    shifts = (gains - each[:, None] * sizes) / np.maximum(totals - sizes, 1) * np.sqrt(1 - 1 / tested)
    covariances = shifts @ shifts.T
    ground_freedom = max(effective_count((sizes / totals).sum(0)) - 1, 1)
    if seeds == 1:
        return float(covariances[0, 0]), ground_freedom
    own, shared = each.var(ddof=1) / seeds, max(covariances[~np.eye(seeds, dtype=bool)].mean(), 0)
    # A few seeds often agree by chance, which would hide how little they know. Weighing them double keeps the
    # level: without it, up to 8% of equal classifiers differ in benchmarks/calibration.py.
    doubt = (2 * own) ** 2 / (seeds - 1) + shared**2 / ground_freedom
    return own + shared, (2 * own + shared) ** 2 / doubt if doubt else ground_freedom


def holm(values: Sequence[float]) -> list[float]:
    """Holm's adjustment of p, which holds the chance of any false finding among them all to the level."""
    order = np.argsort(values, kind="stable")
    adjusted = np.maximum.accumulate(np.take(values, order) * np.arange(len(order), 0, -1)).clip(max=1)
    return list(adjusted[np.argsort(order)].tolist())
