"""The devices of a run, as a one-axis mesh that batches and tiles are split over."""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from msrs_jax.errors import UserError, describe_os_error

AXIS = "data"
SPLIT = PartitionSpec(AXIS)
WHOLE = PartitionSpec()

_MESSAGE_BYTES = 1 << 15


class Devices:
    """Every device of every host, unless `devices` names some."""

    def __init__(self, devices: Sequence[Any] | None = None) -> None:
        # A host's devices sit together, so that its share of a batch is one run of samples.
        ordered = sorted(devices or jax.devices(), key=lambda device: (device.process_index, device.id))
        self.mesh = Mesh(np.array(ordered), (AXIS,))
        self.count = len(ordered)
        self.is_leader = jax.process_index() == 0
        self._local = [i for i, device in enumerate(ordered) if device.process_index == jax.process_index()]

    def describe(self) -> list[str]:
        return [
            f"{device.device_kind} {device.id} on host {device.process_index}" for device in self.mesh.devices
        ]

    def check_batch(self, batch_size: int) -> None:
        if batch_size % self.count:
            below = batch_size - batch_size % self.count
            sizes = " or ".join(str(size) for size in (below, below + self.count) if size)
            raise UserError(
                f"train.batch_size is {batch_size}, which {self.count} devices cannot share. Use {sizes}."
            )

    def share(self, size: int) -> slice:
        """This host's part of `size` items that the devices divide evenly."""
        each = size // self.count
        return slice(self._local[0] * each, (self._local[-1] + 1) * each)

    def shard(self, local: Any) -> Any:
        """Puts each host's share of some arrays on its devices, split along the first axis."""
        sharding = NamedSharding(self.mesh, SPLIT)
        return jax.tree.map(lambda x: jax.make_array_from_process_local_data(sharding, x), local)

    def replicate(self, tree: Any) -> Any:
        """A fresh copy on every device, of arrays that every host holds."""
        sharding = NamedSharding(self.mesh, WHOLE)
        # The copy keeps a donated buffer from being one that NumPy still owns.
        return jax.tree.map(
            lambda x: jax.make_array_from_process_local_data(sharding, x.copy()), to_host(tree)
        )

    def prefetch(self, batches: Iterable[Any]) -> Iterator[Any]:
        """Shards each batch one step before it is needed, so that its transfer overlaps the step."""
        ready = None
        for batch in batches:
            ready, previous = self.shard(batch), ready
            if previous is not None:
                yield previous
        if ready is not None:
            yield ready

    def on_leader(self, action: Callable[[], Any]) -> Any:
        """Runs `action` on the leader once all hosts are here. All get its JSON result or its error."""
        if jax.process_count() == 1:
            return action()
        multihost_utils.sync_global_devices("on_leader")
        outcome: dict[str, Any] = {}
        if self.is_leader:
            try:
                outcome = {"result": action()}
            except UserError as error:
                outcome = {"error": str(error)[: _MESSAGE_BYTES // 16]}
            except OSError as error:
                outcome = {"error": describe_os_error(error)[: _MESSAGE_BYTES // 16]}
        message = np.frombuffer(json.dumps(outcome).encode().ljust(_MESSAGE_BYTES), np.uint8)
        outcome = json.loads(multihost_utils.broadcast_one_to_all(message).astype(np.uint8).tobytes())
        if "error" in outcome:
            raise UserError(outcome["error"])
        return outcome["result"]

    def from_leader(self, info: Any, arrays: dict[str, np.ndarray]) -> tuple[Any, dict[str, np.ndarray]]:
        """The leader's JSON value and float32 arrays, of any size, on every host."""
        if jax.process_count() == 1:
            return info, arrays
        text = np.frombuffer(json.dumps(info).encode(), np.uint8)
        size, shapes = self.on_leader(lambda: (len(text), {name: x.shape for name, x in arrays.items()}))
        blank = (
            np.zeros(size, np.uint8),
            {name: np.zeros(shape, np.float32) for name, shape in shapes.items()},
        )
        text, arrays = multihost_utils.broadcast_one_to_all((text, arrays) if self.is_leader else blank)
        return json.loads(text.astype(np.uint8).tobytes()), arrays

    def spread(
        self, function: Callable[..., Any], in_specs: Any, out_specs: Any = WHOLE
    ) -> Callable[..., Any]:
        """Runs `function` on each device's part of its arguments."""
        return jax.shard_map(
            function, mesh=self.mesh, in_specs=in_specs, out_specs=out_specs, check_vma=False
        )

    def map_over(self, function: Callable[[Any, Any], jax.Array]) -> Any:
        """Compiles `function(weights, part)`, and gives every host all devices' results, concatenated."""
        gathered = self.spread(
            lambda *args: jax.lax.all_gather(function(*args), AXIS, tiled=True), (WHOLE, SPLIT)
        )
        return jax.jit(gathered)


def to_host(tree: Any) -> Any:
    """Replicated arrays as NumPy arrays, on any host."""
    return jax.tree.map(lambda x: np.array(x.addressable_data(0) if isinstance(x, jax.Array) else x), tree)
