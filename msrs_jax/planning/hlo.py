"""The launches of a compiled program, read from the text that XLA prints of it."""

import functools
import math
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

_COMPUTATION = re.compile(r"(ENTRY )?%(\S+) \(.*\{$")
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%(\S+) = (.*?[})\]]) ([a-z][\w-]*)\((.*?)\)(,.*)?$")
_ARRAY = re.compile(r"([a-z]+)(\d*)\w*\[([\d,]*)\](?:\{([\d,]*)(?::T\(([\d,]+)\))?)?")
# Names for buffers, and the transfers that a TPU makes ahead of the launch that is charged for reading them.
_FREE = re.compile(
    r"parameter|constant|tuple|get-tuple-element|bitcast|opt-barrier|after-all|.*-done|(copy|slice)-start"
    r"|AllocateBuffer|ConcatBitcast|AssumeGatherIndicesInBound"
)
_MAIN = ("convolution", "dot", "scatter", "reduce-window", "reduce")
EXCHANGES = ("all-reduce", "all-gather", "reduce-scatter", "all-to-all", "collective-permute")
_LIBRARY = re.compile(r"^<|/(jax|flax|optax)/|msrs_jax/(ops\.py|fast/(stock|layers|forms|ops/)|planning/)")


class Array(NamedTuple):
    type: str
    shape: tuple[int, ...]
    bytes: int  # with the padding of a TPU's tiles


class Instruction(NamedTuple):
    results: list[Array]
    opcode: str
    operands: list[str]
    rest: str

    @property
    def bytes(self) -> int:
        return sum(array.bytes for array in self.results)

    def find(self, pattern: str) -> str:
        return found[1] if (found := re.search(pattern, self.rest)) else ""

    def called(self, key: str) -> str:
        return self.find(rf"\b{key}=%([\w.-]+)")


class Launch(NamedTuple):
    operation: str
    times: int
    bytes: float  # read and written
    largest: Array  # of its results and whole operands
    result_bytes: int
    cycles: int | None  # by a TPU's compiler
    flops: float  # of a call of cuDNN, cuBLAS or a Pallas kernel
    source: str


def _arrays(text: str) -> Iterator[Array]:
    for kind, bits, sizes, order, tile in _ARRAY.findall(text):
        shape = tuple(_numbers(sizes))
        padded = list(shape)
        for axis, side in zip(_numbers(order), _numbers(tile)[::-1], strict=False):
            padded[axis] += -padded[axis] % side
        yield Array(kind + bits, shape, math.prod(padded) * int(bits or 8) // 8)


def _numbers(text: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", text)]


class Module:
    def __init__(self, text: str) -> None:
        self.unknown_loops = 0  # counted as one trip each
        self._computations: dict[str, dict[str, Instruction]] = {}
        self._roots: dict[str, str] = {}
        self._users: dict[tuple[str, str], list[str]] = defaultdict(list)
        self._tables: dict[str, dict[int, str]] = defaultdict(dict)  # of the source's files and frames
        self._share = functools.cache(self._work_out_share)
        name = ""
        for line in text.splitlines():
            if found := _INSTRUCTION.match(line):
                literal = found[3] in ("parameter", "constant")
                operands = [found[4]] if literal else re.findall(r"%([\w.-]+)", found[4])
                own = Instruction(list(_arrays(found[2])), found[3], operands, found[5] or "")
                self._computations[name][found[1]] = own
                if line.lstrip().startswith("ROOT "):
                    self._roots[name] = found[1]
                for operand in set(operands):
                    self._users[name, operand].append(found[1])
            elif found := _COMPUTATION.match(line):
                self._computations[name := found[2]] = {}
                if found[1]:
                    self._entry = name
            elif line.isalpha():
                name = line
            elif found := re.match(r"(\d+) (.*)", line):
                self._tables[name][int(found[1])] = found[2]

    def launches(self, trips: int | None = None) -> list[Launch]:
        """`trips` are those of an outermost loop whose length the program does not hold."""
        return list(self._walk(self._entry, 1, trips))

    def _walk(self, name: str, times: int, trips: int | None = None) -> Iterator[Launch]:
        for own in self._computations[name].values():
            operation = own.find('custom_call_target="([^"]+)') or own.opcode
            if own.opcode == "while":
                count = self._trips(own) or trips
                self.unknown_loops += count is None
                for part in ("body", "condition"):
                    yield from self._walk(own.called(part), times * (count or 1))
            elif own.opcode in ("call", "async-start"):
                yield from self._walk(own.called("(?:to_apply|calls)"), times, trips)
            elif own.opcode == "conditional":
                names = re.findall(r"%([\w.-]+)", own.rest.partition("metadata=")[0])
                branches = [list(self._walk(branch, times)) for branch in names]
                yield from max(branches, key=lambda branch: sum(x.times * x.bytes for x in branch))
            elif not _FREE.fullmatch(operation):
                operation = operation.removesuffix("-start")
                scalar = not any(array.shape for array in own.results)  # a TPU's scalar unit takes those
                if not scalar or operation in ("fusion", *EXCHANGES):
                    yield self._launch(name, own, operation, times)

    def _trips(self, loop: Instruction) -> int | None:
        if known := loop.find(r"known_trip_count\D+(\d+)"):
            return int(known)
        # A TPU's compiler does not say. JAX's loops of a fixed length count from 0 up to a constant.
        condition = self._computations[name := loop.called("condition")]
        test = condition[self._roots[name]]
        if test.opcode == "compare" and "direction=LT" in test.rest:
            bound = condition[test.operands[1]]
            if bound.opcode == "constant" and bound.operands[0].isdigit():
                return int(bound.operands[0])
        return None

    def _launch(self, name: str, own: Instruction, operation: str, times: int) -> Launch:
        operands, flops = [self._computations[name][operand] for operand in own.operands], 0.0
        if operation.startswith(("__cudnn", "__cublas")):
            own = own._replace(results=[x for x in own.results if x.type not in ("u8", "s8")] or own.results)
            flops = _library_flops(operation, own, [x.results[0].shape for x in operands])
        elif declared := own.find(r"serialized_metadata = .*flops\\22: \\22(\d+)"):  # by a Pallas kernel
            flops = float(declared)
        elif own.opcode == "all-gather-start":  # whose results begin with its operands
            own = own._replace(results=own.results[len(operands) :])
        shares = [(x, self._share_by(name, own, at)) for at, x in enumerate(operands)]
        whole = [*own.results, *(array for x, share in shares if share == 1 for array in x.results)]
        inner = list(self._computations[own.called("calls")].values()) if own.opcode == "fusion" else []
        # A fusion is named for its main operation, or else for the last one that the source has.
        main = [x for opcode in _MAIN for x in inner if x.opcode == opcode]
        described = next((x for x in (*main, own, *inner[::-1]) if "stack_frame_id" in x.rest), own)
        if operation not in EXCHANGES and (path := described.find('op_name="([^"]*/[^"]*)')):
            operation = ("copy for " if own.opcode == "copy" else "") + path.split(";")[0].rpartition("/")[2]
            operation += ", backward" * ("transpose(" in path)
        cycles = own.find(r'"estimated_cycles":"?(\d+)')
        return Launch(
            operation,
            times,
            sum(x.bytes * share for x, share in shares) + self._written(name, own),
            max(whole, key=lambda array: array.bytes, default=Array("", (), 0)),
            own.bytes,
            int(cycles) if cycles else None,
            flops,
            self._source(int(described.find(r"stack_frame_id=(\d+)") or 0)),
        )

    def _share_by(self, name: str, user: Instruction, at: int) -> float:
        """How much of an operand is read. A step takes one batch out of a chunk, and not the whole of it."""
        if user.opcode == "fusion":
            inner = self._computations[called := user.called("calls")]
            own = next(key for key, x in inner.items() if x.opcode == "parameter" and x.operands == [str(at)])
            return self._share(called, own)
        if at == 0 and user.opcode in ("slice", "dynamic-slice", "gather"):
            whole = self._computations[name][user.operands[0]].results[0]
            return min(1, math.prod(user.results[0].shape) / max(1, math.prod(whole.shape)))
        return float(at > 0 or user.opcode != "dynamic-update-slice")

    def _work_out_share(self, name: str, value: str) -> float:
        """Of a value inside a fusion."""
        inner, total = self._computations[name], float(value == self._roots[name])
        for key in self._users[name, value]:
            if inner[key].opcode in ("bitcast", "convert", "copy", "reshape", "transpose"):
                total += self._share(name, key)
            else:
                total += self._share_by(name, inner[key], inner[key].operands.index(value))
        return min(total, 1)

    def _written(self, name: str, own: Instruction) -> int:
        """An update in place writes only its part."""
        if own.opcode == "fusion":
            called = own.called("calls")
            return self._written(called, self._computations[called][self._roots[called]])
        if own.opcode in ("tuple", "bitcast"):
            return sum(self._written(name, self._computations[name][operand]) for operand in own.operands)
        return (
            self._computations[name][own.operands[1]].bytes
            if own.opcode == "dynamic-update-slice"
            else own.bytes
        )

    def _source(self, frame: int) -> str:
        """The innermost two lines that are not a library's."""
        places: list[str] = []
        while frame in self._tables["StackFrames"] and len(places) < 2:
            location, parent = _numbers(self._tables["StackFrames"][frame])
            file, _, line, *_ = _numbers(self._tables["FileLocations"][location])
            path, frame = self._tables["FileNames"][file].strip('"'), parent - 1  # as XLA prints a parent
            if not _LIBRARY.search(path):
                short = path.rpartition("/msrs_jax/" if "/msrs_jax/" in path else "/")[2]
                places = list(dict.fromkeys([*places, f"{short}:{line}"]))
        return " < ".join(places)


def _library_flops(target: str, call: Instruction, operands: list[tuple[int, ...]]) -> float:
    result = call.results[0].shape
    if labels := call.find(r"dim_labels=\w+_(\w+)->"):  # which are those of the forward convolution
        output, kernel = result, operands[1]
        if "BackwardInput" in target:
            output = operands[0]
        elif "BackwardFilter" in target:
            output, kernel = operands[1], result
        return 2 * math.prod(output) * math.prod(kernel) / kernel[labels.index("o")]
    contracted = _numbers(call.find(r'"lhs_contracting_dimensions":\[(.*?)\]'))
    return 2 * math.prod(result) * math.prod(operands[0][axis] for axis in contracted)
