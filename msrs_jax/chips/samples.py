"""Batches of chips: decoded, cached, cropped, flipped and rotated."""

import math
import threading

import numpy as np

from msrs_jax.chips.folders import ChipSource
from msrs_jax.chips.images import BadChip, ChipFormat, decode, resize
from msrs_jax.config.msa_net import MsaNetOptions
from msrs_jax.data.normalise import Normaliser
from msrs_jax.data.samples import Batch, flip_and_rotate
from msrs_jax.errors import UserError

CACHE_BYTES = 2 << 30
_MAX_ASPECT = 1.25
_FITTED_CHIPS = 256


class ChipSamples:
    """The chips at `positions` of a source. Decoded chips are kept until they fill `cache_bytes`.

    A batch has "image", (batch, size, size, bands) in uint8 or float32, and with jitter "tone", (batch, 2):
    the gain and the shift to apply after normalisation.
    """

    def __init__(
        self,
        source: ChipSource,
        positions: np.ndarray,
        labels: np.ndarray,
        chip_format: ChipFormat,
        options: MsaNetOptions,
        *,
        cropped: bool = False,
        cache_bytes: int = 0,
    ) -> None:
        self.labels = labels
        self._source, self._positions, self._format, self._options = source, positions, chip_format, options
        # A chip that will be cropped keeps enough pixels for its smallest crop to be sharp.
        self._side = math.ceil(options.image_size / math.sqrt(options.min_crop)) if cropped else None
        self._cache: dict[int, np.ndarray] = {}
        self._room, self._lock = cache_bytes, threading.Lock()

    def whole(self, index: int) -> np.ndarray:
        """One chip as the network sees it in a test, (size, size, bands)."""
        return resize(self._decoded(index), self._options.image_size, self._options.image_size)

    def batch(self, indices: np.ndarray, draws: np.ndarray | None, augment: bool) -> Batch:
        if draws is None or not augment:
            return {"image": np.stack([self.whole(index) for index in indices])}
        crops = np.stack([self._crop(index, *draw[1:5]) for index, draw in zip(indices, draws, strict=True)])
        batch = {"image": flip_and_rotate(crops, draws[:, 0])}
        if self._options.jitter:
            batch["tone"] = ((1, 0) + self._options.jitter * (2 * draws[:, 5:7] - 1)).astype(np.float32)
        return batch

    def _crop(self, index: int, area: float, aspect: float, down: float, across: float) -> np.ndarray:
        values, size = self._decoded(index), self._options.image_size
        area = 1 - area * (1 - self._options.min_crop)
        stretch = min(_MAX_ASPECT, 1 / area) ** (2 * aspect - 1)
        height, width = min(1, math.sqrt(area / stretch)), min(1, math.sqrt(area * stretch))
        top, left = down * (1 - height), across * (1 - width)
        rows, cols = values.shape[:2]
        box = left * cols, top * rows, min(1, left + width) * cols, min(1, top + height) * rows
        return resize(values, size, size, box)

    def _decoded(self, index: int) -> np.ndarray:
        if (values := self._cache.get(index)) is not None:
            return values
        position, size = int(self._positions[index]), self._options.image_size
        try:
            values = self._format.conform(decode(self._source.read(position)))
        except BadChip as error:
            name = self._source.names[position]
            raise UserError(f"{name} has changed since the run began: {error}. Restore it.") from None
        if self._side is None:
            values = resize(values, size, size)
        else:
            values = resize(values, min(self._side, values.shape[0]), min(self._side, values.shape[1]))
        with self._lock:
            if index not in self._cache and values.nbytes <= self._room:
                self._cache[index] = values
                self._room -= values.nbytes
        return values


def fit_normaliser(samples: ChipSamples) -> Normaliser:
    """Zero mean and unit deviation in each band, from evenly spaced chips. A constant band becomes 0."""
    count = len(samples.labels)
    chosen = np.linspace(0, count - 1, min(count, _FITTED_CHIPS)).astype(int)
    chips = (samples.whole(index) for index in chosen)
    pixels = np.stack([chip[:: -(-len(chip) // 32), :: -(-len(chip) // 32)].copy() for chip in chips])
    mean, deviation = pixels.mean((0, 1, 2), np.float64), pixels.std((0, 1, 2), np.float64)
    varies = deviation > 1e-6 * np.abs(mean)  # resizing leaves rounding noise in a constant band
    return Normaliser.of(mean, np.divide(1, deviation, out=np.zeros_like(mean), where=varies))
