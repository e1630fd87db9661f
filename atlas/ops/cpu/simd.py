"""Short SIMD vectors for numba, so that a kernel can process several voxels at a time in ordinary arithmetic.

LLVM lowers them to whatever the processor has. Loads and stores take a contiguous array of any shape and a
flat index, and check no bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba import extending, types
from numba.extending import models, overload, register_model

from atlas.ops.cpu.compiling import INLINED, inline

intrinsic: Any = extending.intrinsic  # typed loosely: it changes what a function takes

_F32, _I32 = ir.FloatType(), ir.IntType(32)
_FAST = ("fast",)


class Lanes(types.Type):
    """`count` float32 values in one register."""

    def __init__(self, count: int) -> None:
        self.count = count
        super().__init__(f"float32x{count}")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(_F32, lanes.count))


def _shuffle(builder: Any, first: Any, second: Any, order: Any) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_I32, len(order)), list(order)))


def _spread(context: Any, builder: Any, value: Any, kind: Any, count: int) -> Any:
    if isinstance(kind, Lanes):
        return value
    scalar = context.cast(builder, value, kind, types.float32)
    one = builder.insert_element(ir.Constant(ir.VectorType(_F32, 1), None), scalar, _I32(0))
    return _shuffle(builder, one, one, [0] * count)


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any, count: int) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), ir.VectorType(_F32, count).as_pointer())


def _lanewise(emit: Callable[..., Any]) -> Any:
    """An operation on two vectors, or on a vector and a number."""

    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        lanes = a if isinstance(a, Lanes) else b

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pairs = zip(values, signature.args, strict=True)
            return emit(builder, *(_spread(context, builder, v, kind, lanes.count) for v, kind in pairs))

        return lanes(a, b), generate

    return apply


def _define(symbols: tuple[Any, ...], instruction: str) -> None:
    apply = _lanewise(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=_FAST))
    for symbol in symbols:

        @overload(symbol, jit_options=INLINED)
        def _(a, b):  # type: ignore[no-untyped-def]  # numba wants both signatures alike
            return (lambda a, b: apply(a, b)) if isinstance(a, Lanes) or isinstance(b, Lanes) else None


_define((operator.add, operator.iadd), "fadd")
_define((operator.sub, operator.isub), "fsub")
_define((operator.mul, operator.imul), "fmul")
_define((operator.truediv,), "fdiv")
# Without fast-math flags, so that a NaN in `a` gives `b` and can never become an address.
at_least = _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
at_most = _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))


def _loader(read: int, order: tuple[int, ...]) -> Any:
    @intrinsic
    def load(_: Any, array: Any, index: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            value = builder.load(_address(context, builder, array, values[0], values[1], read), align=4)
            return _shuffle(builder, value, value, order)

        return Lanes(len(order))(array, types.intp), generate

    return load


def _storer(count: int) -> Any:
    @intrinsic
    def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
            value = _shuffle(builder, values[2], values[2], range(count))
            builder.store(value, _address(context, builder, array, values[0], values[1], count), align=4)

        return types.void(array, types.intp, lanes), generate

    return store


def _register_lanes() -> int:
    try:
        return 16 if binding.get_host_cpu_features().get("avx512f") else 8
    except RuntimeError:  # LLVM cannot list the features of every processor
        return 8


load8, store8 = _loader(8, tuple(range(8))), _storer(8)
load16, store16 = _loader(16, tuple(range(16))), _storer(16)
# The lanes of one register, for a kernel that holds so many values that a vector must not take two.
WIDE = _register_lanes()
load_wide, store_wide = _loader(WIDE, tuple(range(WIDE))), _storer(WIDE)
# A 3-vector travels in four lanes. `load4` is quicker than `load3`, but reads one value further.
load4, load3, store3 = _loader(4, (0, 1, 2, 3)), _loader(3, (0, 1, 2, 2)), _storer(3)
store4 = _storer(4)
# One component of eight neighbouring 3-vectors, or 4-vectors.
load_thirds, load_fourths = _loader(22, tuple(range(0, 22, 3))), _loader(29, tuple(range(0, 29, 4)))


@intrinsic
def vector(_: Any, values: Any) -> Any:
    """The numbers of a tuple as lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = ir.Constant(ir.VectorType(_F32, len(values)), None)
        for n, kind in enumerate(values):
            scalar = context.cast(builder, builder.extract_value(arguments[0], n), kind, types.float32)
            result = builder.insert_element(result, scalar, _I32(n))
        return result

    return Lanes(len(values))(values), generate


@intrinsic
def lane(_: Any, lanes: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(*values)

    return types.float32(lanes, types.int32), generate


def picker(*order: int) -> Any:
    """A function of two vectors that returns these lanes of them. The second's lanes follow the first's."""

    @intrinsic
    def pick(_: Any, first: Any, second: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return _shuffle(builder, values[0], values[1], order)

        return Lanes(len(order))(first, second), generate

    return pick


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask the processor to bring a value into its cache. The index may lie outside the array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointer = ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [pointer, _I32, _I32, _I32])
        address = builder.bitcast(_address(context, builder, array, values[0], values[1], 1), pointer)
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        builder.call(function, [address, _I32(0), _I32(3), _I32(1)])  # to be read soon, as data

    return types.void(array, types.intp), generate


@intrinsic
def two_vectors(_: Any, lanes: Any) -> Any:
    """Split the first six of eight lanes into two 3-vectors."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = [_shuffle(builder, values[0], values[0], range(n, n + 4)) for n in (0, 3)]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(Lanes(4), 2)(lanes), generate


@intrinsic
def whole(_: Any, lanes: Any) -> Any:
    """Each lane rounded towards zero."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        integers = builder.fptosi(values[0], ir.VectorType(_I32, lanes.count))
        return builder.sitofp(integers, values[0].type)

    return lanes(lanes), generate


@intrinsic
def store_offsets(_: Any, offsets: Any, index: Any, rows: Any, length: Any, columns: Any) -> Any:
    """Store `row * length + column` for eight lanes of whole numbers, exactly, in an int32 array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        integers = ir.VectorType(_I32, 8)
        stride = builder.fptosi(_spread(context, builder, values[3], types.intp, 8), integers)
        row, column = builder.fptosi(values[2], integers), builder.fptosi(values[4], integers)
        address = builder.bitcast(
            _address(context, builder, offsets, values[0], values[1], 8), integers.as_pointer()
        )
        builder.store(builder.add(builder.mul(row, stride), column), address, align=4)

    return types.void(offsets, types.intp, rows, types.intp, columns), generate


@intrinsic
def gather_pairs(_: Any, array: Any, start: Any, offsets: Any, index: Any) -> Any:
    """For eight int32 `offsets` from `index`, the value at `start + offset` and the value after it."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = builder.gep(context.make_array(offsets)(context, builder, values[2]).data, [values[3]])
        parts = []
        for n in range(8):
            offset = builder.zext(builder.load(builder.gep(first, [_I32(n)])), values[1].type)
            address = _address(context, builder, array, values[0], builder.add(offset, values[1]), 2)
            parts.append(builder.load(address, align=4))
        while len(parts) > 1:
            width = 2 * parts[0].type.count
            parts = [
                _shuffle(builder, a, b, range(width)) for a, b in zip(parts[::2], parts[1::2], strict=True)
            ]
        halves = [_shuffle(builder, parts[0], parts[0], range(n, 16, 2)) for n in (0, 1)]
        return context.make_tuple(builder, signature.return_type, halves)

    return types.UniTuple(Lanes(8), 2)(array, types.intp, offsets, types.intp), generate


_rotated = picker(1, 2, 3, 0)


@inline
def rotate(lanes: Any) -> Any:
    """(b, c, d, a) from (a, b, c, d)."""
    return _rotated(lanes, lanes)


@inline
def lerp(a: Any, b: Any, fraction: Any) -> Any:
    return a + (b - a) * fraction
