"""Eight float32 lanes as one numba value.

LLVM's auto-vectoriser gives up on these small loops at some sizes, so the kernels spell their vectors out.
LLVM splits them on processors with narrower registers. Offsets count floats from an array's start, unchecked.
"""

import hashlib
import operator
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from ..arrays import Numbers, Singles

LANES = 8
Vector = Any
_Function = TypeVar("_Function", bound=Callable[..., Any])
_IR = ir.VectorType(ir.FloatType(), LANES)
_FUSE = ("contract",)
_SOURCES = hashlib.sha256(
    b"".join(file.read_bytes() for file in sorted(Path(__file__).parent.glob("*.py")))
).hexdigest()


def kernel(function: _Function) -> _Function:
    """Compile with the GIL released, the result cached on disk, and no allocator."""
    # numba notices edits only to a kernel's own file, and unpickles an old index before it checks even that.
    # Its cache files are named after the function, so those of other sources are never opened.
    function.__qualname__ += f"_{_SOURCES[:8]}"
    options = {"nogil": True, "cache": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
    return cast(_Function, numba.njit(**options)(function))


def inlined(function: _Function) -> _Function:
    """A small helper that kernels absorb."""
    options = {"forceinline": True, "error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(_Function, numba.njit(_nrt=False, **options)(function))


def bind(compiled: Callable[..., Any], *arguments: Any, later: tuple[Any, ...] = ()) -> Callable[..., Any]:
    """A kernel with its first arguments fixed, and the rest of the types of those in `later`.

    It skips numba's look-up of types, which for these tuples takes longer than some kernels do. Nothing checks them.
    """
    signature = tuple(numba.typeof(argument) for argument in (*arguments, *later))
    return partial(cast(Any, compiled).compile(signature), *arguments)


def aligned(values: Numbers | tuple[int, ...] | int) -> Singles:
    """A float32 copy of an array, or zeros of a shape, that starts on a cache line."""
    source = values if isinstance(values, np.ndarray) else np.broadcast_to(np.float32(0), values)
    room = np.empty(source.size + 16, np.float32)
    start = -room.ctypes.data % 64 // 4
    copy = room[start : start + source.size].reshape(source.shape)
    copy[...] = source
    return copy


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="float32x8")


_VECTOR = _VectorType()
register_model(_VectorType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _IR))


def _as_vector(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if kind == _VECTOR:
        return value
    first = builder.insert_element(_IR(None), context.cast(builder, value, kind, types.float32), ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


def _lowering(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Code for a lane-wise operation whose scalar arguments are broadcast."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(
            builder, *(_as_vector(context, builder, *pair) for pair in zip(signature.args, values, strict=True))
        )

    return lower


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    if signature.args[0].dtype not in (types.float32, types.int32) or signature.args[0].layout != "C":
        raise TypeError("vectors need a contiguous array of 32-bit values")
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.gep(data, [values[1]])


def _load(typing: Any, array: Any, offset: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.bitcast(_address(context, builder, signature, values), _IR.as_pointer())
        return builder.load(address, align=4)

    return _VECTOR(array, types.intp), lower


def _load_bytes(typing: Any, array: Any, offset: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        words = ir.VectorType(ir.IntType(32), LANES)
        whole = builder.load(
            builder.bitcast(_address(context, builder, signature, values), words.as_pointer()), align=4
        )
        parts = [whole] + [builder.shl(whole, words([bits] * LANES)) for bits in (8, 16, 24)]
        return context.make_tuple(builder, signature.return_type, [builder.sitofp(part, _IR) for part in parts])

    return numba.types.UniTuple(_VECTOR, 4)(array, types.intp), lower


def _broadcast(typing: Any, array: Any, offset: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _as_vector(context, builder, types.float32, builder.load(_address(context, builder, signature, values)))

    return _VECTOR(array, types.intp), lower


def _store(typing: Any, array: Any, offset: Any, value: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = builder.bitcast(_address(context, builder, signature, values), _IR.as_pointer())
        builder.store(values[2], address, align=4)

    return types.void(array, types.intp, _VECTOR), lower


def _call(builder: Any, name: str, result: Any, *values: Any, flags: tuple[str, ...] = ()) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f32")
    return builder.call(function, values, fastmath=flags)


def _unary(emit: Callable[..., Any], result: Any = _VECTOR) -> Any:
    return intrinsic(lambda typing, a: (result(a), _lowering(emit)))


def _choice(comparison: str) -> Any:
    def emit(builder: Any, a: Any, b: Any) -> Any:
        return builder.select(builder.fcmp_ordered(comparison, a, b), a, b)

    return intrinsic(lambda typing, a, b: (_VECTOR(a, b), _lowering(emit)))


def _define_operator(operations: tuple[Any, ...], instruction: str) -> None:
    lower = _lowering(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=_FUSE))
    for operation in operations:
        type_callable(operation)(lambda context: lambda a, b: _VECTOR if _VECTOR in (a, b) else None)
        for pair in ((_VectorType, _VectorType), (_VectorType, types.Number), (types.Number, _VectorType)):
            lower_builtin(operation, *pair)(lower)


_define_operator((operator.add, operator.iadd), "fadd")
_define_operator((operator.sub, operator.isub), "fsub")
_define_operator((operator.mul, operator.imul), "fmul")
_define_operator((operator.truediv,), "fdiv")

load = intrinsic(_load)
load_bytes = intrinsic(_load_bytes)
"""The four bytes of int32 words, highest first, each times 2²⁴. A byte keeps the lower ones as its fraction."""
broadcast = intrinsic(_broadcast)
store = intrinsic(_store)
splat = _unary(lambda builder, a: a)
root = _unary(lambda builder, a: _call(builder, "sqrt", _IR, a))
nearest_whole = _unary(lambda builder, a: _call(builder, "rint", _IR, a))
lane_sum = _unary(
    lambda builder, a: _call(builder, "vector.reduce.fadd", _IR.element, _IR.element(0), a, flags=("reassoc",)),
    types.float32,
)
lane_max = _unary(
    lambda builder, a: _call(builder, "vector.reduce.fmax", _IR.element, a, flags=("nnan",)), types.float32
)
larger = _choice(">")
smaller = _choice("<")
if_above = intrinsic(
    lambda typing, a, b, then, otherwise: (
        _VECTOR(a, b, then, otherwise),
        _lowering(lambda builder, a, b, then, other: builder.select(builder.fcmp_ordered(">", a, b), then, other)),
    )
)


def _transposed(typing: Any, rows: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vectors = cgutils.unpack_tuple(builder, values[0])
        for span in (1, 2, 4):
            for low in (row for row in range(LANES) if not row & span):
                # Swap the off-diagonal blocks of this size between two rows.
                masks = (
                    [lane - span + LANES if lane & span else lane for lane in range(LANES)],
                    [lane + LANES if lane & span else lane + span for lane in range(LANES)],
                )
                pair = vectors[low], vectors[low + span]
                vectors[low], vectors[low + span] = (
                    builder.shuffle_vector(*pair, ir.VectorType(ir.IntType(32), LANES)(mask)) for mask in masks
                )
        return context.make_tuple(builder, rows, vectors)

    return rows(rows), lower


transposed = intrinsic(_transposed)
"""Of eight vectors."""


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
    even = odd = splat(0)
    for at in range(0, length - LANES, 2 * LANES):
        even += load(first, first_start + at) * load(second, second_start + at)
        odd += load(first, first_start + at + LANES) * load(second, second_start + at + LANES)
    if length // LANES % 2:
        even += load(first, first_start + length - LANES) * load(second, second_start + length - LANES)
    return lane_sum(even + odd)


@inlined
def add_scaled(
    target: Singles, target_start: int, scale: float, source: Singles, source_start: int, length: int
) -> None:
    """target += scale × source, over runs whose length is a multiple of the lanes."""
    for at in range(0, length, LANES):
        store(target, target_start + at, load(target, target_start + at) + scale * load(source, source_start + at))
