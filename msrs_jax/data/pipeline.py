"""Grain pipelines. A batch is a function of the seed and the step alone, so no reader is ever saved."""

from collections.abc import Generator

import grain
import numpy as np

from msrs_jax.data.samples import DRAWS, Batch, Samples

_READ_AHEAD = grain.ReadOptions(num_threads=4, prefetch_buffer_size=4)


def training_batches(
    samples: Samples,
    batch_size: int,
    share: slice,
    steps: range,
    *,
    seed: int,
    augment: bool,
    odds: np.ndarray | None = None,
) -> Generator[Batch, None, None]:
    """This host's `share` of each step's batch, with "label". Shuffled epochs run on into each other.

    `odds` (classes,) says how often each class should come, if not as often as it has samples.
    """
    epoch = np.arange(len(samples.labels)) if odds is None else _epoch(samples.labels, odds)
    order = grain.MapDataset.range(len(epoch)).shuffle(seed).repeat()

    def cut(step: int) -> Batch:
        positions = range(step * batch_size, (step + 1) * batch_size)[share]
        indices = epoch[[order[position] for position in positions]]
        draws = np.random.default_rng([seed, step]).random((batch_size, DRAWS))[share]
        return {"label": samples.labels[indices].astype(np.int32)} | samples.batch(indices, draws, augment)

    return _read(grain.MapDataset.range(steps.start, steps.stop).map(cut))


def _epoch(labels: np.ndarray, odds: np.ndarray) -> np.ndarray:
    """Every sample at least once, and as many times more as gives the classes their odds."""
    counts = np.bincount(labels, minlength=len(odds))
    present = np.flatnonzero(counts)
    wanted = np.rint(odds[present] * (counts[present] / odds[present]).max()).astype(int)
    return np.concatenate(
        [np.resize(np.flatnonzero(labels == k), n) for k, n in zip(present, wanted, strict=True)]
    )


def ordered_batches(samples: Samples, batch_size: int, share: slice) -> Generator[Batch, None, None]:
    """This host's `share` of each batch in order. The last batch is filled up with the last sample."""
    count = len(samples.labels)

    def cut(start: int) -> Batch:
        return samples.batch(np.minimum(np.arange(start, start + batch_size)[share], count - 1), None, False)

    return _read(grain.MapDataset.range(0, count, batch_size).map(cut))


def _read(dataset: grain.MapDataset) -> Generator[Batch, None, None]:
    if len(dataset) == 0:
        return
    batches = iter(dataset.to_iter_dataset(_READ_AHEAD))
    try:
        yield from batches
    finally:
        batches.close()
