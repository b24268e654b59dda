"""The three ways in which batches reach the devices. All give the same batches.

A feed yields chunks: the batches of `length` steps in a row, as arrays (length, batch, ...).
"""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Generator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from msrs_jax import environment
from msrs_jax.config.schema import TrainConfig
from msrs_jax.parallel.mesh import AXIS, STACKED, WHOLE, Devices
from msrs_jax.sampling.order import Order, epoch_keys, half_bits, scramble
from msrs_jax.sampling.pipeline import cut_batches, read_ahead
from msrs_jax.sampling.samples import RANDOM_NUMBERS, Samples
from msrs_jax.sampling.samples_on_device import Arrays, DeviceSampler, rows, total_bytes

Chunks = Generator[Arrays, None, None]

MOST_STEPS = 200  # in a chunk
# Bytes of a chunk: on each device, and on a host, whose every thread holds one.
_DEVICE_CHUNK, _HOST_CHUNK = 1 << 29, 1 << 25
_MOST_RESIDENT = 8 << 30  # the host builds the table first
_TRIES_AT_ONCE = 16  # of the shuffle's cipher, between two looks at whether all indices are found


class Feed(ABC):
    length = 1
    note = ""  # for the log

    def __init__(self, samples: Samples, order: Order, devices: Devices) -> None:
        self._samples, self._order, self._devices = samples, order, devices
        self._share = devices.share(order.batch_size)

    @abstractmethod
    def chunks(self, steps: range) -> Chunks:
        """The last chunk may run on past the steps. Asking for a chunk spoils the one before."""


class HostFeed(Feed):
    """The host makes each step's whole batch."""

    def __init__(self, samples: Samples, order: Order, devices: Devices, augment: bool) -> None:
        super().__init__(samples, order, devices)
        self._augment = augment

    def chunks(self, steps: range) -> Chunks:
        source = cut_batches(self._samples, self._order, self._share, steps, self._augment)
        with contextlib.closing(source):
            yield from self._devices.prefetch(
                {name: x[None] for name, x in batch.items()} for batch in source
            )


class _DeviceFeed(Feed):
    def __init__(self, samples: Samples, order: Order, devices: Devices, sampler: DeviceSampler) -> None:
        super().__init__(samples, order, devices)
        self._sampler, self._labels = sampler, samples.labels.astype(np.int32)
        augmentation = sampler.augmentation(np.zeros((1, RANDOM_NUMBERS)))
        self._augmented = bool(jax.tree.leaves(augmentation))
        self._parts = sampler.fetch(np.zeros(1, int), augmentation), augmentation  # of one sample

    def _fitting(self, room: int, step_bytes: int, total: int) -> int:
        return max(1, min(room // step_bytes, MOST_STEPS, total))

    def _augmentation(self, first: int) -> Arrays:
        """For this host's share of a chunk, one sample after another."""
        if not self._augmented:
            return {}
        return self._sampler.augmentation(
            self._order.randoms(range(first, first + self.length))[:, self._share].reshape(-1, RANDOM_NUMBERS)
        )

    def _by_step(self, arrays: Any) -> Any:
        return jax.tree.map(lambda x: x.reshape(self.length, -1, *x.shape[1:]), arrays)

    def _batch(self, labels: jax.Array, parts: Arrays, augmentation: Arrays) -> Arrays:
        return {"label": labels} | self._sampler.assemble(parts, augmentation)


class StreamedFeed(_DeviceFeed):
    """The host's threads read a chunk's parts, and the devices put them together."""

    note = "The training samples are streamed to the devices."

    def __init__(
        self, samples: Samples, order: Order, devices: Devices, sampler: DeviceSampler, total: int
    ) -> None:
        sampler.prepare_stream(room_on_host())
        super().__init__(samples, order, devices, sampler)
        step_bytes = total_bytes(self._parts) * order.batch_size // devices.hosts
        self.length = self._fitting(_HOST_CHUNK, step_bytes, total)
        self.program = jax.jit(
            devices.spread(lambda chunk: jax.lax.map(lambda x: self._batch(*x), chunk), STACKED, STACKED)
        )

    def read(self, first: int) -> Any:
        """All that the host does for the chunk that starts at step `first`, but for sending it."""
        indices = self._order.indices(range(first, first + self.length))[:, self._share].ravel()
        augmentation = self._augmentation(first)
        return self._by_step(
            (self._labels[indices], self._sampler.fetch(indices, augmentation), augmentation)
        )

    def chunks(self, steps: range) -> Chunks:
        with contextlib.closing(read_ahead(self.read, steps[:: self.length])) as source:
            yield from map(self.program, self._devices.prefetch(source))


class ResidentFeed(_DeviceFeed):
    """Every device holds all samples, and chooses, cuts and augments its share of each batch."""

    note = "The training samples stay on each device."

    def __init__(
        self, samples: Samples, order: Order, devices: Devices, sampler: DeviceSampler, total: int
    ) -> None:
        super().__init__(samples, order, devices, sampler)
        step_bytes = (
            total_bytes(jax.eval_shape(sampler.assemble, *self._parts)) * order.batch_size // devices.count
        )
        self.length = self._fitting(_DEVICE_CHUNK, step_bytes, total)
        self._held = devices.place((sampler.table(), order.epoch.astype(np.int32), self._labels))
        self._cut_all = devices.spread(self._cut, (WHOLE, WHOLE, STACKED), STACKED)
        # Each chunk takes over the memory of the one before.
        self.program = jax.jit(lambda _, *given: self._cut_all(*given), donate_argnums=0, keep_unused=True)

    def chunks(self, steps: range) -> Chunks:
        sharding = jax.NamedSharding(self._devices.mesh, STACKED)
        shapes = jax.eval_shape(self._cut_all, *self.arguments(0))
        chunk = jax.jit(lambda: jax.tree.map(jnp.zeros_like, shapes), out_shardings=sharding)()
        for first in steps[:: self.length]:
            yield (chunk := self.program(chunk, *self.arguments(first)))

    def arguments(self, first: int) -> tuple[Any, ...]:
        order = self._order
        number, start = divmod(first * order.batch_size, len(order.epoch))
        begin = np.array([(order.seed + number) % 2**32, start], np.uint32)
        return self._held, begin, self._devices.shard(self._by_step(self._augmentation(first)), STACKED)

    def _cut(
        self, held: tuple[Arrays, jax.Array, jax.Array], begin: jax.Array, augmentation: Arrays
    ) -> Arrays:
        (table, epoch, labels), size = held, self._order.batch_size
        each = size // self._devices.count
        places = size * np.arange(self.length)[:, None] + np.arange(each) + each * jax.lax.axis_index(AXIS)
        epochs, places = jnp.divmod(begin[1] + places.astype(jnp.uint32), len(epoch))
        indices = rows(epoch, shuffled(places, begin[0] + epochs, len(epoch)).astype(jnp.int32))

        def batch(step: tuple[jax.Array, Arrays]) -> Arrays:
            return self._batch(rows(labels, step[0]), self._sampler.look_up(table, *step), step[1])

        return jax.lax.map(batch, (indices, augmentation))


def shuffled(places: jax.Array, seeds: jax.Array, length: int) -> jax.Array:
    """`order.permutation(length, seed)[place]`, for uint32 arrays of both."""
    keys, half = epoch_keys(seeds), half_bits(length)

    def onwards(x: jax.Array) -> jax.Array:
        for _ in range(_TRIES_AT_ONCE):
            x = jnp.where(x < length, x, scramble(x, keys, half))
        return x

    return jax.lax.while_loop(lambda x: (x >= length).any(), onwards, scramble(places, keys, half))


def room_for_data(devices: Devices) -> int:
    """The bytes of each device that resident samples may take."""
    return min(devices.memory() // 4, _MOST_RESIDENT)


def room_on_host() -> int:
    """The bytes that streamed samples may be held in. All processes might share one machine."""
    return environment.memory() // 4 // jax.process_count()


def choose_feed(samples: Samples, order: Order, config: TrainConfig, devices: Devices, total: int) -> Feed:
    """The feed that `train.feed` asks for, for a run of `total` steps."""
    sampler = None
    if config.feed != "host" and (config.feed != "auto" or devices.platform != "cpu"):
        from msrs_jax.sampling.on_device import (
            device_sampler,
        )  # which loads the readers of every kind of input

        sampler = device_sampler(samples, config.augment)
    if sampler is None:
        return HostFeed(samples, order, devices, config.augment)
    if config.feed == "resident" or (
        config.feed == "auto" and sampler.table_bytes() <= room_for_data(devices)
    ):
        return ResidentFeed(samples, order, devices, sampler, total)
    return StreamedFeed(samples, order, devices, sampler, total)
