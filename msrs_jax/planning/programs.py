"""A run's programs, traced by the code that runs them, for devices that hold shapes in place of arrays."""

from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from flax import nnx

from msrs_jax.config.schema import Config
from msrs_jax.fast.forms import as_written
from msrs_jax.inference.chips import BATCH_PER_DEVICE
from msrs_jax.inference.refiner import Refiner
from msrs_jax.inference.tiles import FromLeader, Tile, gather_program, tile_program
from msrs_jax.io.grid import Window, tile_windows
from msrs_jax.parallel.mesh import SPLIT, STACKED, Devices
from msrs_jax.planning.arithmetic import count
from msrs_jax.refining.choosing import candidates_for
from msrs_jax.refining.head import CENTRES, Head
from msrs_jax.refining.refinement import Refinement
from msrs_jax.run.problem import Problem
from msrs_jax.tasks.scene import SceneTask
from msrs_jax.training.feeds import ResidentFeed, StreamedFeed
from msrs_jax.training.forward import Forward
from msrs_jax.training.loop import Loop
from msrs_jax.training.step import HostRequests, Step


class AbsentDevices(Devices):
    """As if one host had them all."""

    def share(self, size: int) -> slice:
        return slice(0, size)

    def shard(self, local: Any, spec: jax.P = SPLIT) -> Any:
        sharding = jax.NamedSharding(self.mesh, spec)
        return jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(
                x.shape, jax.dtypes.canonicalize_dtype(x.dtype), sharding=sharding
            ),
            local,
        )

    def replicate(self, tree: Any) -> Any:
        return self.place(tree)


class Program(NamedTuple):
    traced: Any
    unit: str  # what a step works on
    units: int  # in a step, on all devices together
    steps: int = 1  # in a call
    trips: int | None = None  # of an outermost loop whose length is an argument
    plain_flops: float = 0  # of a step on one device, with the network as it is written
    beside: Any = ()  # arrays that stay on the devices meanwhile


class Programs:
    """Each method gives the program of its name, or None if the run has none."""

    def __init__(self, problem: Problem, config: Config, devices: AbsentDevices, workdir: Path) -> None:
        self.problem, self.config, self.devices, self.workdir = problem, config, devices, workdir
        self._task, self._batch = problem.task, config.train.batch_size
        self._tester: Any = problem.tester

    @cached_property
    def loop(self) -> Loop:
        self.devices.check_batch(self._batch)
        data = self.problem.training, self.problem.validation
        return Loop(self._task, *data, self.config, self.devices, self.workdir, None)

    @cached_property
    def _fed(self) -> tuple[Any, Any, Any]:
        """The feed's traced program, a chunk, and the samples that stay on the devices."""
        feed, shard = self.loop.feed, self.devices.shard
        if isinstance(feed, ResidentFeed):
            arguments = feed.arguments(0)
            chunk = shard(feed.program.eval_shape(None, *arguments), STACKED)
            return feed.program.trace(chunk, *arguments), chunk, arguments[0]
        if isinstance(feed, StreamedFeed):
            traced = feed.program.trace(shard(feed.read(0), STACKED))
            return traced, shard(traced.out_info, STACKED), ()
        return None, next(feed.chunks(range(1))), ()

    @property
    def _kept(self) -> Any:
        """The best weights and the validation batches."""
        loop = self.loop
        return loop.weights(loop.state), loop.validator and loop.validator.kept

    def train(self) -> Program:
        loop, (_, chunk, held) = self.loop, self._fed

        def trace(step: Step, length: int) -> Any:
            steps = range(length)
            part = jax.tree.map(lambda x: x.update(shape=(length, *x.shape[1:])), chunk)
            arguments = step.chunk_arguments(part, 0, steps, steps, [0.0] * length, HostRequests())
            return step.program.trace(loop.state, *arguments)

        plain = trace(Step(self._task, as_written(loop.network), self.config.train, self.devices), 1)
        length, flops = loop.feed.length, count(plain.jaxpr)[0]
        return Program(
            trace(loop.step, length), "samples", self._batch, length, length, flops, (held, self._kept)
        )

    def feed(self) -> Program | None:
        traced, loop = self._fed[0], self.loop
        return traced and Program(
            traced, "samples", self._batch, loop.feed.length, beside=(loop.state, self._kept)
        )

    def validation(self) -> Program | None:
        loop = self.loop
        if loop.validator is None:
            return None
        forward, kept, weights = loop.validator.forward, loop.validator.kept, loop.weights(loop.state)
        if kept is None:
            traced, steps = self._forward(forward, weights), 1
        else:
            traced, steps = forward.stacked.trace(weights, kept), len(jax.tree.leaves(kept)[0])
        return Program(traced, "samples", forward.batch_size, steps, beside=(loop.state, self._fed[1:]))

    def _forward(self, forward: Forward, weights: Any) -> Any:
        held_out = self.problem.validation
        samples = held_out if len(held_out.labels) else self.problem.train
        batch = samples.batch(np.zeros(forward.batch_size, int), None, False)
        return forward.program.trace(weights, self.devices.shard(batch))

    def map(self) -> Program:
        task, devices, network = self._task, self.devices, self._task.build()
        weights = devices.place(nnx.state(network))
        if isinstance(task, SceneTask):
            scene, window, _ = self.tiles(task.tile_size)[0]
            tiles = self._on_each(task.tile_reader(scene)(window))
            traced = tile_program(task, network, devices).trace(weights, tiles)
            unit, each = "pixels", window.rows * window.cols
        else:
            unit, each = "chips", BATCH_PER_DEVICE
            traced = self._forward(Forward(task, network, devices, each * devices.count), weights)
        sample = {key: jax.ShapeDtypeStruct((1, *x), task.dtype) for key, x in task.input_shapes().items()}
        plain = jax.jit(lambda inputs: task.logits(as_written(network), inputs)).trace(sample)
        classified = plain.out_info.size // len(task.spec.classes)
        flops = each * count(plain.jaxpr)[0] / classified
        return Program(traced, unit, each * devices.count, plain_flops=flops)

    def head(self) -> Program | None:
        if not (self.refinement and self.refinement.head):
            return None
        refiner, head, tile, tiles = self._refining
        return Program(refiner.head.trace(head, tiles), "pixels", self._pixels(tile))

    def smoothing(self) -> Program | None:
        if not (self.refinement and (steps := self.refinement.settings.smoothing)):
            return None
        refiner, head, tile, tiles = self._refining
        blended = head and self.devices.shard(refiner.head.eval_shape(head, tiles))
        traced = refiner.smoothing.trace(None, (tiles, blended))
        return Program(traced, "pixels", self._pixels(tile), trips=steps)

    def gather(self) -> Program | None:
        """The network's, which is the larger of a refined map's two."""
        if not isinstance(self._task, SceneTask):
            return None
        tile = self.tiles(self._task.tile_size)[0]
        given = np.zeros((*tile.window[2:], len(self._task.spec.classes)), np.float32), tile.valid()
        program = gather_program(self.devices, ("probabilities",) if self.refinement else ("map",))
        return Program(program.trace(None, self._on_each(given)), "pixels", self._pixels(tile))

    @cached_property
    def refinement(self) -> Refinement | None:
        """The one that holds unless validation finds a clearly better one. Its head has learnt nothing."""
        if not isinstance(self._task, SceneTask) or (views := self._tester.views) is None:
            return None
        settings = candidates_for(self.config.refine, self._tester.default, self._task.head_views)[0]
        if not (view := settings.view):
            return Refinement(settings, views)
        features, members = (
            views.read(self._scene, Window(0, 0, 1, 1), view).shape[-1],
            len(views.members(view)),
        )
        shapes = [(features,), (members, features)]
        shapes += [(members, CENTRES, last) for last in (features, len(self._task.spec.classes))]
        return Refinement(settings, views, Head(*(np.zeros(shape, np.float32) for shape in shapes)))

    @cached_property
    def _refining(self) -> tuple[Refiner, Any, Tile, Any]:
        """The programs, the head, the first tile, and a round of what is read for it."""
        assert self.refinement is not None
        classes, devices = len(self._task.spec.classes), self.devices
        refiner = Refiner(self.refinement, FromLeader(devices), classes)
        tile = self.tiles(self.refinement.tile_size(classes))[0]
        read = refiner.read(lambda *_: np.zeros(classes), [tile], 0)
        return refiner, devices.place(self.refinement.head), tile, self._on_each(read)

    @cached_property
    def _scene(self) -> Any:
        return self._tester.split.scene(0).scene

    def tiles(self, side: int) -> list[Tile]:
        """Of the first scene."""
        return [
            Tile(self._scene, window) for window in tile_windows(self._scene.grid, side, self._scene.largest)
        ]

    def _pixels(self, tile: Tile) -> int:
        return tile.window.rows * tile.window.cols * self.devices.count

    def _on_each(self, tile: Any) -> Any:
        count = self.devices.count
        return self.devices.shard(jax.tree.map(lambda x: np.broadcast_to(x, (count, *x.shape)), tile))
