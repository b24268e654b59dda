"""Choosing a refinement on validation ground, and fitting its head."""

import copy
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from msrs_jax.config.schema import RefineConfig
from msrs_jax.datasets.roles import TRAIN, UNUSED, VALIDATION
from msrs_jax.io.grid import Window
from msrs_jax.progress import Progress
from msrs_jax.refining.head import Head, fit_head
from msrs_jax.refining.refinement import Settings, blend, head_logits, smooth, tile_side
from msrs_jax.refining.views import GAMMAS, HALOS, Views
from msrs_jax.sampling.pixels import anywhere, gather, tiles_with, within
from msrs_jax.sampling.subsets import Split, SplitScene, Subset, allocate

HEAD_SHARES = (0.5, 0.75)
SMOOTHING_STEPS = (0, 4, 16, 48)
HEAD_PIXELS = 24_000  # the most that a head is fitted on
SCALING_PIXELS = 4000
MOST_TILES = 16  # of validation ground, so that the choice takes no longer in a huge scene
_FEWEST_GROUPS = 5  # of validation, for a standard error to mean anything
_SOFTNESS = 0.1  # a lead in probability of this much counts as three quarters of a right answer

Tiles = list[tuple[Window, np.ndarray]]  # each with the positions, among its scene's labels, of those in it


def fit_heads(views: Views, names: Iterable[str | None], learnt: Subset, seed: int) -> dict[str, Head]:
    """A head for each of some views, from labels drawn evenly over the scenes."""
    features: dict[str, list[np.ndarray]] = {view: [] for view in sorted(set(filter(None, names)))}
    if not features:
        return {}
    rng, sizes = np.random.default_rng(seed), learnt.class_sizes(VALIDATION, UNUSED)
    quotas = allocate(learnt.counts, HEAD_PIXELS // len(sizes), rng)
    others = allocate(quotas.sum(1, keepdims=True) * SCALING_PIXELS, SCALING_PIXELS, rng)
    parts = []  # of the labels; -1 for the pixels that only scale the features
    with Progress("fitting the head"):
        for (number, scene, *_), pixels in learnt.draw(quotas, rng):
            extra = anywhere(scene.image, max(int(others[number, 0]), 1), rng)
            parts += [pixels.labels, extra.labels - 1]
            places = np.concatenate([pixels.places(scene.grid), extra.places(scene.grid)])
            for view, found in features.items():
                read = partial(views.read, scene, view=view)
                found.append(gather(read, scene.grid, tile_side(views, len(sizes)), places, HALOS[view]))
        labels, heads = np.concatenate(parts), {}
        known = labels[labels >= 0]
        # A class weighs as the root of its size: common classes are more likely, but labels overstate it.
        importance = np.sqrt(sizes)[known] / np.bincount(known)[known]
        for view, found in features.items():
            x = np.concatenate(found)
            heads[view] = fit_head(
                x[labels >= 0],
                known,
                importance,
                scene_sample=x[labels < 0],
                members=views.members(view),
                gamma=GAMMAS[view],
                classes=len(sizes),
                rng=rng if len(quotas) > 1 else copy.deepcopy(rng),  # as a seed has always had it
            )
    return heads


class Chooser:
    """Scores candidates on some tiles of validation ground, with heads fitted on the training labels."""

    def __init__(self, candidates: Sequence[Settings], views: Views, split: Split, seed: int) -> None:
        self._candidates, self._views, self._split, self._seed = candidates, views, split, seed
        self.halo = max(settings.smoothing for settings in candidates)
        self._heads: dict[str, Head] | None = None
        self._found: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []  # scores, labels and groups

    def ground(self) -> Iterator[tuple[SplitScene, Tiles]]:
        """What `add` is to be given. The network must have classified each tile with its `halo`."""
        numbers = self._split.subset(VALIDATION).numbers if len(self._candidates) > 1 else []
        numbers = np.random.default_rng(self._seed).permutation(numbers)[:MOST_TILES].tolist()
        for part in map(self._split.scene, numbers):
            chosen = np.flatnonzero(part.roles == VALIDATION)
            side = tile_side(self._views, len(part.labels.classes))
            tiles = list(tiles_with(part.scene.grid, side, part.labels.places[chosen]))
            order = np.random.default_rng(self._seed).permutation(len(tiles))[: MOST_TILES // len(numbers)]
            yield part, [(tiles[i][0], chosen[tiles[i][2]]) for i in order]

    def add(self, part: SplitScene, tiles: Tiles, network: Callable[[Window], np.ndarray]) -> None:
        """`network` reads the network's probabilities."""
        views, scene, labels = self._views, part.scene, part.labels
        if self._heads is None:
            names = (settings.view for settings in self._candidates)
            self._heads = fit_heads(views, names, self._split.subset(TRAIN), self._seed)
        for tile, chosen in tiles:
            window, (rows, cols) = tile.grown(self.halo), np.divmod(labels.places[chosen], scene.grid.cols)
            at, bare = (rows - window.row, cols - window.col), network(window)
            valid, guide = views.likeness(scene, window)
            wanted = np.zeros(valid.shape, bool)
            wanted[at] = True
            wanted = valid & within(wanted, self.halo)
            logits = {
                view: head_logits(head, views.read(scene, window, view), wanted)
                for view, head in self._heads.items()
            }
            scores, truth = [], labels.codes[chosen]
            for settings in self._candidates:
                mixed = blend(bare, logits[settings.view], settings.head_share) if settings.view else bare
                scores.append(soft_hits(smooth(mixed, guide, valid, settings.smoothing)[at], truth))
            self._found.append(
                (np.stack(scores), truth, labels.groups[chosen] + (np.int64(part.number) << 32))
            )

    def best(self) -> int:
        """The position of the `clear_winner` among the candidates."""
        if not self._found:
            return 0
        scores, truth, groups = (np.concatenate(parts, -1) for parts in zip(*self._found, strict=True))
        # Validation ground holds the classes in other shares than the labels do.
        sizes = np.array(self._split.subset(TRAIN, VALIDATION).class_sizes(UNUSED))
        return clear_winner(scores, sizes[truth] / np.bincount(truth)[truth], groups)


def candidates_for(config: RefineConfig, default: Settings, views: Sequence[str]) -> list[Settings]:
    """All that `config` allows, with the nearest to `default` first."""
    first = default if config.head else Settings(smoothing=default.smoothing)
    every = [first if config.smoothing else replace(first, smoothing=0)]
    for steps in SMOOTHING_STEPS if config.smoothing else (0,):
        every.append(Settings(smoothing=steps))
        every += [Settings(view, share, steps) for view in views for share in HEAD_SHARES if config.head]
    return list(dict.fromkeys(every))


def soft_hits(probabilities: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """(n,) from 0 to 1: a smooth form of being right, which tells apart candidates that tie in accuracy."""
    is_true = np.arange(probabilities.shape[1]) == truth[:, None]
    lead = probabilities[is_true] - np.where(is_true, 0, probabilities).max(1)
    return np.asarray(1 / (1 + np.exp(-lead / _SOFTNESS)))


def clear_winner(scores: np.ndarray, weights: np.ndarray, groups: np.ndarray) -> int:
    """The row of (candidates, n) `scores` whose gain over the first, less two standard errors, is greatest.

    The error is taken over `groups`. A few fields decide a validation score, and the plain best of many
    candidates is often far worse on other fields than the first.
    """
    members = np.unique(groups, return_inverse=True)[1]
    weights = weights / weights.sum()
    shares = np.bincount(members, weights)
    if len(shares) < _FEWEST_GROUPS:
        return 0
    gains = np.stack([np.bincount(members, (row - scores[0]) * weights) for row in scores])
    gain = gains.sum(1)
    variance = np.square(gains - gain[:, None] * shares).sum(1) / (1 - np.square(shares).sum())
    return int(np.argmax(gain - 2 * np.sqrt(variance)))
