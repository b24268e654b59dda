"""An interval for overall accuracy that counts groups, since the pixels of one polygon succeed together."""

from typing import Any

import numpy as np
from scipy import special

LEVEL = 0.95


def group_tallies(hits: np.ndarray, groups: np.ndarray) -> np.ndarray:
    members = np.unique(groups, return_inverse=True)[1]
    return np.stack([np.bincount(members, hits), np.bincount(members)], 1)


def effective_count(weights: np.ndarray) -> float:
    """Kish's number of equal things that some unequal ones are worth."""
    return float(weights.sum() ** 2 / np.square(weights, dtype=float).sum())


def group_interval(tallies: np.ndarray, fail_whole: bool = True) -> dict[str, Any]:
    """From the right answers and the size of each group, (groups, 2).

    It is the beta distribution with the jackknife's variance, after Korn and Graubard. Half a good group and
    half a bad one are added, as in Jeffreys' interval, since a few groups may have missed the rare one that
    goes wrong. If groups may `fail_whole`, those are all right and all wrong.
    """
    right, sizes = tallies.astype(float).T
    total, count, tails = sizes.sum(), effective_count(sizes), np.array([1 - LEVEL, 1 + LEVEL]) / 2
    oa = float(right.sum() / total)
    shifts = (right - oa * sizes) / np.maximum(total - sizes, 1)
    doubt = special.stdtrit(max(count - 1, 1), tails[1]) / special.ndtri(tails[1])
    variance = doubt**2 * (1 - 1 / len(sizes)) * (shifts @ shifts) if len(sizes) > 1 else np.inf
    # It lies between that of independent pixels and that of groups that are all right or all wrong.
    variance = np.clip(variance, oa * (1 - oa) / total, oa * (1 - oa) / count)

    (good, good_size), (bad, bad_size) = (_extreme(x, sizes, fail_whole) for x in (right, sizes - right))
    weight = total + (good_size + bad_size) / 2
    mean = (right.sum() + (good * good_size + (1 - bad) * bad_size) / 2) / weight
    added = (((good - mean) * good_size) ** 2 + ((1 - bad - mean) * bad_size) ** 2) / 2
    worth = mean * (1 - mean) * weight**2 / (variance * total**2 + added)  # in independent pixels
    low, high = special.betaincinv(mean * worth, (1 - mean) * worth, tails).tolist()
    return {"low": min(low, oa), "high": max(high, oa), "level": LEVEL, "groups": len(sizes)}


def _extreme(found: np.ndarray, sizes: np.ndarray, whole: bool) -> tuple[float, float]:
    """The share of errors in a bad group, and its size, from each group's errors; or the same of hits.

    The share is that which the average error finds in its own group, with one more group that is all errors.
    The size is the mean where errors are scattered, and where they fill groups, that of a pixel's own group.
    """
    seen = found @ (found / sizes) / max(found.sum(), 1)
    count = 0 if whole or not found.any() else effective_count(found)
    return (count * seen + 1) / (count + 1), sizes.mean() * (len(sizes) / effective_count(sizes)) ** seen
