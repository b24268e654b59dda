"""The geometry of a sliding window, shared by convolution and pooling."""

from collections.abc import Sequence
from typing import NamedTuple

from jax import lax

Padding = str | int | Sequence[tuple[int, int]]
PerAxis = int | Sequence[int]


class Geometry(NamedTuple):
    """One entry for each spatial axis."""

    window: tuple[int, ...]
    strides: tuple[int, ...]
    dilation: tuple[int, ...]
    padding: tuple[tuple[int, int], ...]

    @classmethod
    def of(
        cls, size: Sequence[int], window: PerAxis, strides: PerAxis, padding: Padding, dilation: PerAxis = 1
    ) -> "Geometry":
        rank = len(size)
        window, strides, dilation = (_per_axis(value, rank) for value in (window, strides, dilation))
        if isinstance(padding, str):
            spans = [(k - 1) * d + 1 for k, d in zip(window, dilation, strict=True)]
            padding = lax.padtype_to_pads(size, spans, strides, padding)
        elif isinstance(padding, int):
            padding = [(padding, padding)] * rank
        if len(padding) != rank:
            raise ValueError(f"padding {padding} does not fit {rank} spatial axes")
        return cls(window, strides, dilation, tuple((int(lo), int(hi)) for lo, hi in padding))

    def output(self, size: Sequence[int]) -> tuple[int, ...]:
        """The spatial size of the result."""
        return tuple(
            max((n + lo + hi - (k - 1) * d - 1) // s + 1, 0)
            for n, k, s, d, (lo, hi) in zip(size, *self, strict=True)
        )


def _per_axis(value: PerAxis, rank: int) -> tuple[int, ...]:
    values = tuple(int(v) for v in value) if isinstance(value, Sequence) else (int(value),) * rank
    if len(values) != rank or min(values) < 1:
        raise ValueError(f"expected a positive number for each of {rank} spatial axes, got {value}")
    return values


HALVING = Geometry.of((2, 2), 2, 2, 0)
