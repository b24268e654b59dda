"""An ONNX graph, built a node at a time."""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

OPSET, _IR_VERSION = 13, 7  # old ones, since a GIS brings its own ONNX Runtime
BATCH = "batch"

Value = str | np.ndarray  # a tensor's name, or a constant
Shape = Sequence[Any]  # whole numbers, and multiples of JAX's symbol for the batch size


def is_fixed(size: Any) -> bool:
    return isinstance(size, int | np.integer)


def integers(values: Any) -> np.ndarray:
    return np.asarray(values, np.int64)


class Graph:
    """`inputs` has one sample's shape for each float32 input, and `batch` is the symbol for their count."""

    def __init__(self, inputs: dict[str, tuple[int, ...]], batch: Any) -> None:
        self._inputs, self._batch = inputs, batch
        self._nodes: list[onnx.NodeProto] = []
        self._constants: dict[tuple[Any, ...], onnx.TensorProto] = {}

    def add(self, operator: str, *inputs: Value, **attributes: Any) -> str:
        name = f"{operator}_{len(self._nodes)}"
        self._nodes.append(helper.make_node(operator, map(self._name, inputs), [name], name, **attributes))
        return name

    def cast(self, x: Value, dtype: Any) -> str:
        return self.add("Cast", x, to=helper.np_dtype_to_tensor_dtype(np.dtype(dtype)))

    def transpose(self, x: Value, order: Sequence[int]) -> Value:
        if list(order) == sorted(order):
            return x
        return self.add("Transpose", x, perm=list(order)) if isinstance(x, str) else x.transpose(order)

    def sizes(self, shape: Shape) -> Value:
        """`shape` as a tensor, which follows the batch that the file is given."""
        if all(map(is_fixed, shape)):
            return integers(shape)
        factors = [0 if is_fixed(size) else size // self._batch for size in shape]
        rests = [size - factor * self._batch for size, factor in zip(shape, factors, strict=True)]
        count = self.add("Gather", self.add("Shape", next(iter(self._inputs))), integers(0))
        return self.add("Add", self.add("Mul", count, integers(factors)), integers(rests))

    def model(self, name: str, result: Value, shape: Shape) -> onnx.ModelProto:
        """The file, with `result` as its output `name`. `shape` is one sample's."""

        def tensor(name: str, shape: Shape) -> onnx.ValueInfoProto:
            return helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, [BATCH, *shape])

        last = helper.make_node("Identity", [self._name(result)], [name], name)
        inputs = [tensor(*item) for item in self._inputs.items()]
        return helper.make_model(
            helper.make_graph(
                [*self._nodes, last], "network", inputs, [tensor(name, shape)], list(self._constants.values())
            ),
            opset_imports=[helper.make_opsetid("", OPSET)],
            ir_version=_IR_VERSION,
            producer_name="msrs_jax",
        )

    def _name(self, value: Value) -> str:
        if isinstance(value, str):
            return value
        # By content, so that an unrolled loop stores its weights once.
        key = value.dtype, value.shape, hashlib.sha256(value.tobytes()).digest()
        if key not in self._constants:
            self._constants[key] = numpy_helper.from_array(value, f"constant_{len(self._constants)}")
        return self._constants[key].name
