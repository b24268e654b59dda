"""Streaming tiles through programs, in rounds of one tile to each device."""

import collections
import functools
import itertools
import math
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from msrs_jax import environment
from msrs_jax.errors import UserError
from msrs_jax.fast.compiler import step_options
from msrs_jax.io import maps
from msrs_jax.io.grid import Window, tile_windows
from msrs_jax.io.scene import Scene
from msrs_jax.parallel.mesh import AXIS, SPLIT, WHOLE, Devices, to_host
from msrs_jax.progress import Progress
from msrs_jax.tasks.scene import SceneTask

Item = TypeVar("Item")
# A window of the scene, its probabilities (rows, cols, classes) and its valid pixels (rows, cols).
Classified = tuple[Window, np.ndarray, np.ndarray]
_MOST_THREADS = 16


class Tile(NamedTuple):
    scene: Scene
    window: Window  # which may overhang the scene
    job: Any = None  # that it belongs to

    @property
    def inside(self) -> Window:
        return self.window.within(self.scene.grid.window)

    def valid(self) -> np.ndarray:
        """Over the whole window."""
        image, valid = self.scene.image, np.zeros(self.window[2:], bool)
        valid[self.inside.relative_to(self.window).slices] = image.all_valid or image.read(self.inside)[1]
        return valid

    def has_data(self) -> bool:
        """Every host asks this of every tile, and one pixel usually answers it."""
        image, corner = self.scene.image, self.window._replace(rows=1, cols=1)
        return bool(image.all_valid or image.read(corner)[1].any() or self.valid().any())

    def layout(self) -> object:
        """What decides the shapes and types of its arrays."""
        scene = self.scene
        return self.window[2:], (scene.largest or scene.grid).shape, [own.dtype for own in scene.rasters]


class Round(NamedTuple):
    tiles: list[Tile]
    layers: dict[str, jax.Array]  # some of `maps.layers`, stacked, on every device

    def fetch(self) -> Iterator[tuple[Tile, dict[str, np.ndarray]]]:
        """Each tile's layers, over its part in the scene."""
        layers = to_host(self.layers, copy=False)
        for i, tile in enumerate(self.tiles):
            yield tile, {kind: x[i, : tile.inside.rows, : tile.inside.cols] for kind, x in layers.items()}


def each_device(devices: Devices, function: Callable[..., jax.Array], options: Any = None) -> Any:
    """Compiles `function(shared, tile)` for a stack of tiles, one a device, where its results stay too."""

    def on_tile(shared: Any, tiles: Any) -> jax.Array:
        return function(shared, jax.tree.map(lambda x: x[0], tiles))[None]

    return jax.jit(devices.spread(on_tile, (WHOLE, SPLIT), SPLIT), compiler_options=options)


def tile_program(task: SceneTask[Any], network: Any, devices: Devices) -> Any:
    """From weights and a stack of tiles to their probabilities."""
    graph = nnx.graphdef(network)

    def classify(weights: Any, tile: Any) -> jax.Array:
        with task.arithmetic():
            return task.classify_tile(nnx.merge(graph, weights), tile)

    return each_device(devices, classify, step_options(network))


@functools.lru_cache(32)  # runs side by side have devices of their own
def gather_program(devices: Devices, kinds: tuple[str, ...]) -> Any:
    """From stacks of probabilities and valid pixels to some `maps.layers`, and whether each is finite."""

    def gather(_: None, tile: tuple[jax.Array, jax.Array]) -> Any:
        layers = maps.layers(*tile) | {"unmasked": tile[0]}
        finite = jnp.isfinite(layers["probabilities"]).all()
        return {kind: layers[kind] for kind in kinds}, finite[None]

    return devices.map_over(gather)


class FromLeader:
    """Gives each device its tile of an array that only the leader can read. All hosts make one together.

    The leader's devices take the round's tiles between them and the others' take zeros, and a sum deals them.
    """

    def __init__(self, devices: Devices) -> None:
        self.devices, own = devices, devices.share(devices.count)
        self.first, stop = devices.on_leader(lambda: (own.start, own.stop))
        self._slots = -(-devices.count // (stop - self.first))

    def read(self, tiles: list[Tile], device: int, read: Callable[[Tile], np.ndarray], shape: Any) -> Any:
        """What a device of this host is to be sent."""
        slots = np.zeros((self._slots, *shape), np.float32)
        if self.devices.is_leader:
            for slot, tile in enumerate(tiles[(device - self.first) * self._slots :][: self._slots]):
                slots[slot] = read(tile)
        return slots

    def deal(self, slots: jax.Array) -> jax.Array:
        """In a program: the device's own tile."""
        if self._slots == 1:
            return slots[0]
        count, start = self.devices.count, (jax.lax.axis_index(AXIS) - self.first) * self._slots
        every = jnp.zeros((-(-count // self._slots) * self._slots, *slots.shape[1:]), slots.dtype)
        return jax.lax.psum_scatter(jax.lax.dynamic_update_slice_in_dim(every, slots, start, 0)[:count], AXIS)


def stream(
    devices: Devices,
    tiles: Sequence[Tile],
    read: Callable[[list[Tile], int], Any],
    run: Callable[[Any], jax.Array],
    kinds: tuple[str, ...],
    title: str = "mapping",
) -> Generator[Round, None, None]:
    """Yields, on every host, the tiles that hold a valid pixel. It waits for the devices once a round.

    `read` gives a round's arrays for the device at some position, on a thread, while earlier rounds run.
    `run` turns a stack of those into probabilities.
    """
    own, on_cpu = range(devices.count)[devices.share(devices.count)], devices.platform == "cpu"
    threads = len(own) if on_cpu else min(environment.cores(), _MOST_THREADS)
    gather = gather_program(devices, kinds)

    def load(some: list[Tile], device: int) -> Any:
        some = some + some[-1:] * (devices.count - len(some))
        return read(some, device), some[device].valid()

    def launch(some: list[Tile], loading: list[Any]) -> tuple[list[Tile], Any]:
        parts = [future.result() for future in loading]
        loading.clear()
        inputs, valid = devices.shard(jax.tree.map(lambda *x: np.stack(x) if x[1:] else x[0][None], *parts))
        return some, gather(None, (run(inputs), valid))

    pixels = sum(math.prod(tile.inside[2:]) for tile in tiles)
    with Progress(title, pixels, "pixels") as progress, ThreadPoolExecutor(threads, "msrs-read") as pool:
        rounds = _rounds(tiles, devices.count, progress)
        loading = ((some, [pool.submit(load, some, device) for device in own]) for some in rounds)
        launched = itertools.starmap(launch, _ahead(loading, -(-threads // len(own))))
        # An accelerator always has the next round queued. A CPU would hold the temporaries of both.
        for some, (layers, finite) in _ahead(launched, int(not on_cpu)):
            for tile in itertools.compress(some, ~to_host(finite)):
                raise UserError(
                    f"The network overflows near row {tile.window.row}, column {tile.window.col} of"
                    f" {tile.scene.image.name}. If the scene marks missing pixels with a huge value, set that"
                    " value as its nodata."
                )
            yield Round(some, layers)
            progress.advance(sum(math.prod(tile.inside[2:]) for tile in some))


def _rounds(tiles: Iterable[Tile], count: int, progress: Progress) -> Iterator[list[Tile]]:
    def wanted(tile: Tile) -> bool:
        if not (found := tile.has_data()):
            progress.advance(math.prod(tile.inside[2:]))
        return found

    for _, alike in itertools.groupby(filter(wanted, tiles), Tile.layout):
        while some := list(itertools.islice(alike, count)):  # noqa: B031
            yield some


def _ahead(items: Iterable[Item], lead: int) -> Iterator[Item]:
    """Each item, once `lead` more have been made."""
    made: collections.deque[Item] = collections.deque()
    for item in items:
        made.append(item)
        if len(made) > lead:
            yield made.popleft()
    while made:
        yield made.popleft()


def classify_scene(
    task: SceneTask[Any],
    network: Any,
    devices: Devices,
    scene: Scene,
    *,
    tile_size: int | None = None,
    windows: Sequence[Window] | None = None,
    program: Any = None,
) -> Iterator[Classified]:
    """The bare network on one scene. `program` reuses a `tile_program`.

    `windows` are some of the scene's `tile_windows`, in place of all of `tile_size`.
    """
    if windows is None:
        windows = list(tile_windows(scene.grid, tile_size or task.tile_size, scene.largest))
    run = functools.partial(
        program or tile_program(task, network, devices), devices.replicate(nnx.state(network))
    )
    tiles, read = [Tile(scene, window) for window in windows], task.tile_reader(scene)
    kinds = "map", "unmasked"
    with closing(stream(devices, tiles, lambda some, at: read(some[at].window), run, kinds)) as rounds:
        for tile, layers in itertools.chain.from_iterable(map(Round.fetch, rounds)):
            yield tile.inside, layers["unmasked"], layers["map"] > 0
