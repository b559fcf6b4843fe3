"""The processor's float32 vectors as numba values: sixteen lanes with AVX-512, and otherwise eight.

LLVM's auto-vectoriser gives up on these small loops at some sizes, so the kernels spell their vectors out.
LLVM splits them on processors with narrower registers. A tile is several vectors that stay in registers; arithmetic
applies to each of them. Offsets count elements from an array's start, unchecked.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from ..arrays import Numbers, Singles
from .compiling import inlined, primitive


def _has_wide_registers() -> bool:
    """On the processor that numba compiles for, which NUMBA_CPU_NAME=generic makes a plain one."""
    features = getattr(numba.config, "CPU_FEATURES", None)
    if features is None:
        features = binding.get_host_cpu_features().flatten() if getattr(numba.config, "ENABLE_AVX", True) else ""
    return "+avx512bw" in features


WIDEST = 16
"""What sizes are rounded to where they change a result, which so is the same on every processor."""
LANES = WIDEST if _has_wide_registers() else 8
Vector = Any
Tile = Any
_IR = ir.VectorType(ir.FloatType(), LANES)
_FUSE = ("contract",)


def aligned(values: Numbers | tuple[int, ...] | int, dtype: Any = np.float32) -> Numbers:
    """A copy of an array, or zeros of a shape, that starts on a cache line."""
    source = values if isinstance(values, np.ndarray) else np.broadcast_to(np.float32(0), values)
    room = np.empty(source.size + 64, dtype)
    start = -room.ctypes.data % 64 // room.itemsize
    copy = room[start : start + source.size].reshape(source.shape)
    copy[...] = source
    return copy


class _Vectors(types.Type):
    def __init__(self, count: int) -> None:
        self.count = count
        super().__init__(name=f"float32x{LANES}x{count}")


_VECTOR = _Vectors(1)
register_model(_Vectors)(lambda manager, kind: models.PrimitiveModel(manager, kind, ir.ArrayType(_IR, kind.count)))


def _shuffled(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(ir.IntType(32), LANES)(lanes))


def _parts(context: Any, builder: Any, kind: Any, value: Any) -> list[Any]:
    """The vectors of a tile; a number is broadcast."""
    if isinstance(kind, _Vectors):
        return [builder.extract_value(value, part) for part in range(kind.count)]
    first = builder.insert_element(_IR(None), context.cast(builder, value, kind, types.float32), ir.IntType(32)(0))
    return [_shuffled(builder, first, first, [0] * LANES)]


def _widest(*kinds: Any) -> Any:
    return _Vectors(max(kind.count if isinstance(kind, _Vectors) else 1 for kind in kinds))


def _lane_wise(emit: Callable[..., Any]) -> Callable[..., Any]:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        arguments = [_parts(context, builder, *pair) for pair in zip(signature.args, values, strict=True)]
        count = max(map(len, arguments))
        results = [emit(builder, *(parts[at % len(parts)] for parts in arguments)) for at in range(count)]
        return cgutils.pack_array(builder, results) if isinstance(signature.return_type, _Vectors) else results[0]

    return lower


def _call(builder: Any, name: str, result: Any, *values: Any, flags: tuple[str, ...] = ()) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f32")
    return builder.call(function, values, fastmath=flags)


def _unary(emit: Callable[..., Any], result: Any = None) -> Any:
    return intrinsic(lambda typing, a: ((result or _widest(a))(a), _lane_wise(emit)))


def _select(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), then, otherwise)


def _binary(emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda typing, a, b: (_widest(a, b)(a, b), _lane_wise(emit)))


def _define_operator(operations: tuple[Any, ...], instruction: str) -> None:
    def typer(a: Any, b: Any) -> Any:
        return _widest(a, b) if isinstance(a, _Vectors) or isinstance(b, _Vectors) else None

    lower = _lane_wise(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=_FUSE))
    for operation in operations:
        type_callable(operation)(lambda context: typer)
        for pair in ((_Vectors, _Vectors), (_Vectors, types.Number), (types.Number, _Vectors)):
            lower_builtin(operation, *pair)(lower)


_define_operator((operator.add, operator.iadd), "fadd")
_define_operator((operator.sub, operator.isub), "fsub")
_define_operator((operator.mul, operator.imul), "fmul")
_define_operator((operator.truediv,), "fdiv")

splat = _unary(lambda builder, a: a)
root = _unary(lambda builder, a: _call(builder, "sqrt", _IR, a))
inverse_root = _unary(
    lambda builder, a: builder.fdiv(
        _IR([1.0] * LANES), _call(builder, "sqrt", _IR, a, flags=("fast",)), flags=("fast",)
    )
)
"""Of positive values."""
nearest_whole = _unary(lambda builder, a: _call(builder, "rint", _IR, a))
whole_below = _unary(lambda builder, a: _call(builder, "floor", _IR, a))
magnitude = _unary(lambda builder, a: _call(builder, "fabs", _IR, a))
lane_sum = _unary(
    lambda builder, a: _call(builder, "vector.reduce.fadd", _IR.element, _IR.element(0), a, flags=("reassoc",)),
    types.float32,
)
lane_max = _unary(
    lambda builder, a: _call(builder, "vector.reduce.fmax", _IR.element, a, flags=("nnan",)), types.float32
)
larger = _binary(lambda builder, a, b: _select(builder, a, b, a, b))
smaller = _binary(lambda builder, a, b: _select(builder, b, a, a, b))
if_above = intrinsic(lambda typing, a, b, then, otherwise: (_VECTOR(a, b, then, otherwise), _lane_wise(_select)))


class _Memory:
    """An intrinsic's array argument."""

    def __init__(self, context: Any, builder: Any, kind: Any, array: Any) -> None:
        self._context, self._builder, self._dtype = context, builder, kind.dtype
        # These loops are short and already tiled. Unrolling them again costs time, both to compile and to run.
        builder.function.attributes.add("optsize")
        self._data = context.make_array(kind)(context, builder, array).data

    def element(self, at: Any) -> Any:
        return self._builder.load(self._builder.gep(self._data, [at]))

    def pointer(self, at: Any) -> Any:
        elements = ir.VectorType(self._context.get_data_type(self._dtype), LANES)
        return self._builder.bitcast(self._builder.gep(self._data, [at]), elements.as_pointer())

    def vector(self, at: Any) -> Any:
        values = self._builder.load(self.pointer(at), align=1)
        if self._dtype == types.float32:
            return values
        return (self._builder.sitofp if self._dtype.signed else self._builder.uitofp)(values, _IR)

    def spread(self, at: Any) -> Any:
        return _parts(self._context, self._builder, self._dtype, self.element(at))[0]


def _offsets(builder: Any, at: Any, step: Any, count: int) -> list[Any]:
    return [builder.add(at, builder.mul(step, step.type(part))) for part in range(count)]


@primitive
def peek(typing: Any, array: Any, at: Any) -> Any:
    """One element, without numba's care for negative indices."""
    return array.dtype(array, types.intp), lambda context, builder, _, values: _Memory(
        context, builder, array, values[0]
    ).element(values[1])


def _reader(method: str) -> Any:
    def typer(typing: Any, array: Any, at: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return cgutils.pack_array(
                builder, [getattr(_Memory(context, builder, array, values[0]), method)(values[1])]
            )

        return _VECTOR(array, types.intp), lower

    return intrinsic(typer)


def _tile_reader(method: str) -> Any:
    def typer(typing: Any, like: Any, array: Any, at: Any, step: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            read = getattr(_Memory(context, builder, array, values[1]), method)
            return cgutils.pack_array(
                builder, [read(one) for one in _offsets(builder, values[2], values[3], like.count)]
            )

        return like(like, array, types.intp, types.intp), lower

    return intrinsic(typer)


load, broadcast = _reader("vector"), _reader("spread")
"""(array, at): a run of float32 or whole numbers; and one element in every lane."""
load_tile, broadcast_tile = _tile_reader("vector"), _tile_reader("spread")
"""(like, array, at, step): the same for each vector of a tile, `step` apart."""


@primitive
def gather(typing: Any, array: Any, starts: Any, at: Any) -> Any:
    """A square tile, whose vectors are `at` beyond each of `starts`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source, places = _Memory(context, builder, array, values[0]), _Memory(context, builder, starts, values[1])
        offsets = (builder.add(places.element(values[2].type(part)), values[2]) for part in range(LANES))
        return cgutils.pack_array(builder, [source.vector(offset) for offset in offsets])

    return _Vectors(LANES)(array, starts, types.intp), lower


@primitive
def store(typing: Any, array: Any, at: Any, vector: Any) -> Any:
    """Into float32."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointer = _Memory(context, builder, array, values[0]).pointer(values[1])
        builder.store(builder.extract_value(values[2], 0), pointer, align=4)

    return types.void(array, types.intp, _VECTOR), lower


@primitive
def store_tile(typing: Any, array: Any, at: Any, step: Any, tile: Any) -> Any:
    """Its vectors `step` apart."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        target = _Memory(context, builder, array, values[0])
        for part, offset in enumerate(_offsets(builder, values[1], values[2], tile.count)):
            builder.store(builder.extract_value(values[3], part), target.pointer(offset), align=4)

    return types.void(array, types.intp, types.intp, tile), lower


@primitive
def zeros(typing: Any, count: Any) -> Any:
    """A tile of so many vectors, which must be a constant."""
    kind = _Vectors(count.literal_value)
    return kind(count), lambda context, builder, signature, values: context.get_value_type(kind)(None)


@primitive
def lane_numbers(typing: Any) -> Any:
    """0, 1, 2, ..."""
    numbers = _IR([float(lane) for lane in range(LANES)])
    return _VECTOR(), lambda context, builder, signature, values: cgutils.pack_array(builder, [numbers])


def _exchanged(builder: Any, low: Any, high: Any, span: int) -> tuple[Any, Any]:
    """Two vectors with their off-diagonal blocks of this size swapped."""
    return (
        _shuffled(builder, low, high, [lane - span + LANES if lane & span else lane for lane in range(LANES)]),
        _shuffled(builder, low, high, [lane + LANES if lane & span else lane + span for lane in range(LANES)]),
    )


def _across(result: Any, emit: Callable[[Any, list[Any]], list[Any]]) -> Any:
    def typer(typing: Any, tile: Any) -> Any:
        return (result or tile)(tile), lambda context, builder, _, values: cgutils.pack_array(
            builder, emit(builder, _parts(context, builder, tile, values[0]))
        )

    return intrinsic(typer)


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    for span in (1 << power for power in range(LANES.bit_length() - 1)):
        for low in (row for row in range(LANES) if not row & span):
            rows[low], rows[low + span] = _exchanged(builder, rows[low], rows[low + span], span)
    return rows


def _lane_sums(builder: Any, rows: list[Any]) -> list[Any]:
    while span := len(rows) // 2:
        rows = [builder.fadd(*_exchanged(builder, rows[low], rows[low + span], span)) for low in range(span)]
    return rows


def _tile_sum(builder: Any, rows: list[Any]) -> list[Any]:
    """In two chains, or four for a large tile, which hide the latency of the additions."""
    chains = 4 if len(rows) > 8 else 2
    while len(rows) > 1:
        chains = min(chains, len(rows) // 2)
        rows = [*rows[1:chains], builder.fadd(rows[0], rows[chains], flags=_FUSE), *rows[chains + 1 :]]
    return rows


transposed = _across(None, _transposed)
"""Of a square tile."""
lane_sums = _across(_VECTOR, _lane_sums)
"""Of a square tile: each lane holds the sum of one of its vectors."""
tile_sum = _across(_VECTOR, _tile_sum)
"""The sum of a tile's vectors."""


@inlined
def clamped(values: Vector, lowest: Vector, highest: Vector) -> Vector:
    """Within two limits."""
    return smaller(larger(values, lowest), highest)


@inlined
def cos_sin(phase: Vector) -> tuple[Vector, Vector]:
    """Good to 10⁻⁵: Taylor series of half the reduced angle, then the double-angle formulas."""
    half = phase * 0.5 - nearest_whole(phase * (0.5 / np.pi)) * np.pi
    x = half * half
    sin = half * (1 + x * (-1 / 6 + x * (1 / 120 + x * (-1 / 5040 + x * (1 / 362880)))))
    cos = 1 + x * (-1 / 2 + x * (1 / 24 + x * (-1 / 720 + x * (1 / 40320 - x * (1 / 3628800)))))
    return cos * cos - sin * sin, 2 * sin * cos


@inlined
def dot(first: Singles, first_start: int, second: Singles, second_start: int, length: int) -> float:
    """Of two runs whose length is a multiple of the lanes."""
    sums, rest, whole = zeros(4), splat(0), length - length % (4 * LANES)
    for at in range(0, whole, 4 * LANES):
        sums += load_tile(sums, first, first_start + at, LANES) * load_tile(sums, second, second_start + at, LANES)
    for at in range(whole, length, LANES):
        rest += load(first, first_start + at) * load(second, second_start + at)
    return lane_sum(tile_sum(sums) + rest)


@inlined
def add_scaled(
    target: Singles, target_start: int, scale: float, source: Singles, source_start: int, length: int
) -> None:
    """target += scale × source, over runs whose length is a multiple of the lanes."""
    for at in range(0, length, LANES):
        store(target, target_start + at, load(target, target_start + at) + scale * load(source, source_start + at))
