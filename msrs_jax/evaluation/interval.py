"""An interval for overall accuracy that counts groups, since the pixels of one polygon succeed together."""

from typing import Any

import numpy as np

LEVEL = 0.95
_RESAMPLES = 2000


def oa_interval(hits: np.ndarray, groups: np.ndarray, seed: int) -> dict[str, Any]:
    """The interval for `hits` (n,) that come in `groups` (n,)."""
    return group_interval(group_tallies(hits, groups), seed)


def group_tallies(hits: np.ndarray, groups: np.ndarray) -> np.ndarray:
    members = np.unique(groups, return_inverse=True)[1]
    return np.stack([np.bincount(members, hits), np.bincount(members)], 1)


def effective_count(weights: np.ndarray) -> float:
    """Kish's number of equal things that some unequal ones are worth."""
    return float(weights.sum() ** 2 / np.square(weights, dtype=float).sum())


def group_interval(tallies: np.ndarray, seed: int) -> dict[str, Any]:
    """A Bayesian bootstrap of groups, from the right answers and the size of each, (groups, 2).

    Half a group that is all right and half a group that is all wrong are added, as in Jeffreys' interval.
    Without them, a few groups with no error would give an interval of no width.
    """
    kinds, counts = np.unique(tallies, axis=0, return_counts=True)  # equal groups share one draw
    typical = tallies[:, 1].mean()
    kinds, counts = np.vstack([kinds, [typical, typical], [0, typical]]), np.append(counts, [0.5, 0.5])
    right, size = (np.random.default_rng(seed).standard_gamma(counts, (_RESAMPLES, len(counts))) @ kinds).T
    low, high = np.quantile(right / size, [(1 - LEVEL) / 2, (1 + LEVEL) / 2])
    oa = float(tallies[:, 0].sum() / tallies[:, 1].sum())
    return {"low": min(float(low), oa), "high": max(float(high), oa), "level": LEVEL, "groups": len(tallies)}
