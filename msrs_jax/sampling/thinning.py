"""Smaller training and validation sets with the test set of larger ones, for split.reserve_train and _val.

The split is drawn for the reserved sizes, and then thinned. A smaller set is part of every larger one.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from msrs_jax.config.schema import SplitConfig
from msrs_jax.datasets.roles import TRAIN, UNUSED, VALIDATION
from msrs_jax.sampling.quotas import Quota


def reserved(config: SplitConfig) -> SplitConfig:
    """With the sizes that the split is drawn for."""
    return replace(config, train=config.reserve_train or config.train, val=config.reserve_val or config.val)


def thin_to_quotas(roles: np.ndarray, index: np.ndarray, quotas: Sequence[Quota], seed: int) -> None:
    """Leaves each class of `index` no more than its quota. The others' `roles` become UNUSED."""
    for position, quota in enumerate(quotas):
        for role, count in zip((TRAIN, VALIDATION), quota, strict=True):
            own = np.flatnonzero((index == position) & (roles == role))
            roles[np.random.default_rng([seed, role, position]).permutation(own)[count:]] = UNUSED


def thin_groups(
    roles: np.ndarray, index: np.ndarray, groups: np.ndarray, config: SplitConfig, seed: int
) -> None:
    """The same by whole `groups`, of which each class keeps its share, and at least one.

    A count keeps them all, since it only limits the pixels that are drawn from them.
    """
    most = reserved(config)
    for role, own, drawn in ((TRAIN, config.train, most.train), (VALIDATION, config.val, most.val)):
        if own == drawn or own >= 1:
            continue
        for position in np.unique(index[roles == role]).tolist():
            chosen = (index == position) & (roles == role)
            order = np.random.default_rng([seed, role, position]).permutation(np.unique(groups[chosen]))
            kept = max(round(len(order) * own / drawn), own > 0)
            roles[chosen & np.isin(groups, order[kept:])] = UNUSED
