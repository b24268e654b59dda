"""The devices of a run, as a one-axis mesh that batches and tiles are split over."""

import contextlib
import copy
import io
import json
import socket
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from msrs_jax.errors import UserError, describe_os_error

Arrays = dict[str, np.ndarray]

AXIS = "data"
SPLIT = PartitionSpec(AXIS)
STACKED = PartitionSpec(None, AXIS)  # batches, one after another
WHOLE = PartitionSpec()

_MESSAGE_BYTES = 1 << 15
_PIECE_WORDS = 1 << 24  # of a broadcast
_ASSUMED_MEMORY = 8 << 30  # of a device that does not say, as a CPU does not

_in_use: ContextVar["Devices | None"] = ContextVar("devices", default=None)


class Devices:
    """Every device of every host, unless `devices` names some of this host's.

    Those work alone: nothing that they do involves another host, even in a cluster.
    """

    def __init__(self, devices: Sequence[Any] | None = None) -> None:
        # A host's devices sit together, so that its share of a batch is one run of samples.
        ordered = sorted(devices or jax.devices(), key=lambda device: (device.process_index, device.id))
        self.mesh = Mesh(np.array(ordered), (AXIS,))
        self.count = len(ordered)
        self.hosts = len({device.process_index for device in ordered})
        self.is_leader = self.hosts == 1 or jax.process_index() == 0
        self._memory: int | None = None
        self._local = [i for i, device in enumerate(ordered) if device.process_index == jax.process_index()]
        self.platform: str = ordered[0].platform

    def led_by(self, host: int) -> "Devices":
        """The same devices, with the leader at that place in the list that `on_each` gives."""
        led = copy.copy(self)
        led.is_leader = self.hosts == 1 or jax.process_index() == host
        return led

    @contextlib.contextmanager
    def in_use(self) -> Iterator[None]:
        """Makes these the thread's `current_devices`, and one of them the place of its new arrays."""
        self.memory()  # while all hosts are here: later, the leader may ask alone
        token, own = _in_use.set(self), self.mesh.devices[self._local[0]]
        try:
            # Naming JAX's own default would compile again what has been compiled without the name.
            with contextlib.nullcontext() if own == jax.local_devices()[0] else jax.default_device(own):
                yield
        finally:
            _in_use.reset(token)

    def host_names(self) -> list[str]:
        """Several processes may share a machine, so each name has its number."""
        return [f"{name} (host {i})" for i, name in enumerate(self.on_each(socket.gethostname))]

    def summary(self) -> str:
        """Such as "8 × NVIDIA H100 on 2 hosts"."""
        kinds = Counter(device.device_kind for device in self.mesh.devices)
        listed = " + ".join(f"{n} × {kind}" for kind, n in kinds.items())
        return f"{listed} on {self.hosts} host{'s' * (self.hosts > 1)}"

    def memory(self) -> int:
        """The bytes that a device has for us. All hosts make the first call, and get the least."""
        if self._memory is None:
            stats = self.mesh.devices[self._local[0]].memory_stats() or {}
            self._memory = min(self.on_each(lambda: stats.get("bytes_limit", _ASSUMED_MEMORY)))
        return self._memory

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

    def shard(self, local: Any, spec: PartitionSpec = SPLIT) -> Any:
        """Puts each host's share of some arrays on its devices, split along the first axis or by `spec`."""
        sharding = NamedSharding(self.mesh, spec)
        if self.hosts == 1:
            return jax.device_put(local, sharding)  # one call for all the arrays
        return jax.tree.map(lambda x: jax.make_array_from_process_local_data(sharding, x), local)

    def place(self, tree: Any) -> Any:
        """NumPy arrays that every host holds, on every device. A CPU may share their memory."""
        return self.shard(tree, WHOLE)

    def replicate(self, tree: Any) -> Any:
        """A fresh copy on every device, of arrays that every host holds."""
        return self.place(to_host(tree))  # which copies, so no buffer that NumPy still uses is donated

    def prefetch(self, chunks: Iterable[Any]) -> Iterator[Any]:
        """Sends each STACKED chunk while the one before is in use, so that the transfer overlaps steps."""
        ready = None
        for chunk in chunks:
            ready, previous = self.shard(chunk, STACKED), ready
            if previous is not None:
                yield previous
        if ready is not None:
            yield ready

    def on_leader(self, action: Callable[[], Any]) -> Any:
        """Runs `action` on the leader once all hosts are here. All get its JSON result or its error."""
        if self.hosts == 1:
            return action()
        multihost_utils.sync_global_devices("on_leader")
        message = _attempt(action if self.is_leader else lambda: None)
        return _result(multihost_utils.broadcast_one_to_all(message, self.is_leader))

    def on_each(self, action: Callable[[], Any]) -> list[Any]:
        """Runs `action` on every host. All get all their JSON results, or the first error."""
        if self.hosts == 1:
            return [action()]
        return [_result(message) for message in multihost_utils.process_allgather(_attempt(action))]

    def read_on_leader(self, read: Callable[[], tuple[Any, Arrays]]) -> tuple[Any, Arrays]:
        """As `on_leader`, for a JSON value and named arrays of any size. They arrive bit for bit."""
        if self.hosts == 1:
            return read()
        message = [b""]

        def pack() -> int:
            info, arrays = read()
            head = [info, [(name, x.dtype.str, x.shape) for name, x in arrays.items()]]
            message[0] = b"".join([json.dumps(head).encode(), b"\n", *(x.tobytes() for x in arrays.values())])
            return len(message[0])

        size = self.on_leader(pack)
        # As integers, since a broadcast is a sum, and a sum of floats loses the sign of a zero.
        words = np.frombuffer(message.pop().ljust(size + -size % 4, b"\0"), np.uint32)
        pieces = np.split(words, range(_PIECE_WORDS, len(words), _PIECE_WORDS))
        sent = (multihost_utils.broadcast_one_to_all(piece, self.is_leader) for piece in pieces)
        stream = io.BytesIO(b"".join(piece.tobytes() for piece in sent))
        info, fields = json.loads(stream.readline())
        arrays = {name: np.empty(shape, dtype) for name, dtype, shape in fields}
        for array in arrays.values():
            stream.readinto(array.reshape(-1).view(np.uint8).data)
        return info, arrays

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


def _attempt(action: Callable[[], Any]) -> np.ndarray:
    """Its result, or its error with this host's name, as a message of a fixed size."""
    try:
        outcome = {"result": action()}
    except (UserError, OSError) as error:
        text = describe_os_error(error) if isinstance(error, OSError) else str(error)
        outcome = {"error": f"On {socket.gethostname()}: {text}"[: _MESSAGE_BYTES // 16]}
    return np.frombuffer(json.dumps(outcome).encode().ljust(_MESSAGE_BYTES), np.uint8)


def _result(message: np.ndarray) -> Any:
    outcome = json.loads(message.astype(np.uint8).tobytes())
    if "error" in outcome:
        raise UserError(outcome["error"])
    return outcome["result"]


def current_devices() -> Devices:
    """Those that this thread has `in_use`, or else this host's own."""
    return _in_use.get() or Devices(jax.local_devices())


def accelerator_memory() -> int | None:
    """`Devices.memory` of the current devices, or None on a CPU."""
    return None if jax.default_backend() == "cpu" else current_devices().memory()


def to_host(tree: Any, *, copy: bool = True) -> Any:
    """Replicated arrays as NumPy arrays, on any host. Without `copy`, they may share a CPU's memory."""
    convert = np.array if copy else np.asarray
    return jax.tree.map(lambda x: convert(x.addressable_data(0) if isinstance(x, jax.Array) else x), tree)
