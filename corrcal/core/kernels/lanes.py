"""Eight real or complex numbers as one value, for use inside kernels.

LLVM will not vectorise loops that gather gains and scatter gradients, so the kernels say what they mean:
they `load` eight baselines or groups, use + - * / as on scalars, and `store` or `total` the result. LLVM
maps that onto whichever vector instructions the processor has. Nothing here checks bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.cgutils import ir
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 8

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_PAIR = ir.LiteralStructType([_VECTOR, _VECTOR])
_FLAGS = ("contract", "nsz")
Parts = tuple[Any, Any]  # LLVM vectors of real and imaginary parts; the second is None for reals


class Lanes(types.Type):
    def __init__(self, is_complex: bool) -> None:
        self.is_complex = is_complex
        super().__init__(name="ComplexLanes" if is_complex else "RealLanes")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, _PAIR if lanes.is_complex else _VECTOR)


def _is_complex(kind: Any) -> bool:
    return kind.is_complex if isinstance(kind, Lanes) else isinstance(kind, types.Complex)


def _shuffle(builder: Any, first: Any, second: Any, order: Any) -> Any:
    picks = list(order)
    return builder.shuffle_vector(first, second, ir.VectorType(ir.IntType(32), len(picks))(picks))


def _broadcast(builder: Any, scalar: Any, width: int = WIDTH) -> Any:
    vector = builder.insert_element(ir.VectorType(scalar.type, width)(None), scalar, cgutils.int32_t(0))
    return _shuffle(builder, vector, vector, [0] * width)


def _parts(context: Any, builder: Any, kind: Any, value: Any) -> Parts:
    """Unpack lanes, or broadcast a scalar."""
    if _is_complex(kind):
        real, imag = builder.extract_value(value, 0), builder.extract_value(value, 1)
        if isinstance(kind, Lanes):
            return real, imag
        return _broadcast(builder, real), _broadcast(builder, imag)
    if isinstance(kind, Lanes):
        return value, None
    return _broadcast(builder, context.cast(builder, value, kind, types.float64)), None


def _pack(builder: Any, real: Any, imag: Any) -> Any:
    return real if imag is None else builder.insert_value(builder.insert_value(_PAIR(None), real, 0), imag, 1)


def _split(builder: Any, memory: Any) -> Any:
    """Lanes from numbers in numpy's order, where real and imaginary parts alternate."""
    if memory.type.count == WIDTH:
        return memory
    return _pack(builder, *(_shuffle(builder, memory, memory, range(part, 2 * WIDTH, 2)) for part in (0, 1)))


def _interleave(builder: Any, real: Any, imag: Any) -> Any:
    if imag is None:
        return real
    return _shuffle(builder, real, imag, [lane + part for lane in range(WIDTH) for part in (0, WIDTH)])


def _call(builder: Any, name: str, result: Any, arguments: list[Any], **options: Any) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments, **options)


# Arithmetic


def _add(builder: Any, a: Parts, b: Parts) -> Parts:
    real, imag = (
        y if x is None else x if y is None else builder.fadd(x, y, flags=_FLAGS) for x, y in zip(a, b, strict=True)
    )
    return real, imag


def _subtract(builder: Any, a: Parts, b: Parts) -> Parts:
    real, imag = (None if y is None else builder.fneg(y) for y in b)
    return _add(builder, a, (real, imag))


def _multiply(builder: Any, a: Parts, b: Parts) -> Parts:
    def product(x: Any, y: Any) -> Any:
        return None if x is None or y is None else builder.fmul(x, y, flags=_FLAGS)

    crossed = product(a[1], b[1])
    rotated = (None if crossed is None else builder.fneg(crossed), product(a[1], b[0]))
    return _add(builder, (product(a[0], b[0]), product(a[0], b[1])), rotated)


def _divide_by_real(builder: Any, a: Parts, b: Parts) -> Parts:
    if b[1] is not None:
        raise TypeError("lanes divide by real values only")
    return builder.fdiv(a[0], b[0]), None if a[1] is None else builder.fdiv(a[1], b[0])


def _define(operation: Any, rule: Callable[[Any, Parts, Parts], Parts]) -> None:
    def typer(a: Any, b: Any) -> Lanes | None:
        applies = isinstance(a, Lanes) or isinstance(b, Lanes)
        return Lanes(_is_complex(a) or _is_complex(b)) if applies else None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b = (_parts(context, builder, *pair) for pair in zip(signature.args, values, strict=True))
        return _pack(builder, *rule(builder, a, b))

    type_callable(operation)(lambda context: typer)
    for operands in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
        lower_builtin(operation, *operands)(generate)


for _operation, _rule in (
    (operator.add, _add),
    (operator.iadd, _add),
    (operator.sub, _subtract),
    (operator.isub, _subtract),
    (operator.mul, _multiply),
    (operator.truediv, _divide_by_real),
):
    _define(_operation, _rule)


def _unary(result: Callable[[Any], Any], rule: Callable[[Any, Any, Any], Any]) -> Any:
    @intrinsic
    def function(typing: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return rule(builder, *_parts(context, builder, value, values[0]))

        return result(value)(value), generate

    return function


def _sum(builder: Any, real: Any, imag: Any) -> Any:
    name, zero = f"llvm.vector.reduce.fadd.v{WIDTH}f64", ir.DoubleType()(0.0)
    sums = [
        _call(builder, name, zero.type, [zero, part], fastmath=("reassoc", "nsz"))
        for part in (real, imag)
        if part is not None
    ]
    return sums[0] if imag is None else cgutils.make_anonymous_struct(builder, sums)


def _same(kind: Any) -> Lanes:
    return Lanes(_is_complex(kind))


def _real(kind: Any) -> Lanes:
    return Lanes(False)


spread = _unary(_same, _pack)  # a scalar in every lane
conj = _unary(_same, lambda b, re, im: _pack(b, re, None if im is None else b.fneg(im)))
real = _unary(_real, lambda b, re, im: re)
norm = _unary(_real, lambda b, re, im: _multiply(b, (re, im), (re, b.fneg(im)))[0])  # |z|² of complex lanes
sqrt = _unary(_real, lambda b, re, im: _call(b, f"llvm.sqrt.v{WIDTH}f64", _VECTOR, [re]))
total = _unary(lambda kind: types.complex128 if kind.is_complex else types.float64, _sum)


@intrinsic
def where_positive(typing: Any, weight: Any, value: Any) -> Any:
    """`value` where `weight` is positive and zero elsewhere, even where `value` is NaN."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        keep = builder.fcmp_ordered(">", values[0], _VECTOR(None))
        parts = _parts(context, builder, value, values[1])
        return _pack(builder, *(None if x is None else builder.select(keep, x, _VECTOR(None)) for x in parts))

    return value(weight, value), generate


# Memory


def _element(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Pointer to (array, index). An index short of one axis means all of the last."""
    array_type, index_type = signature.args[:2]
    if isinstance(index_type, types.BaseTuple):
        pairs = list(zip(cgutils.unpack_tuple(builder, values[1]), index_type, strict=True))
    else:
        pairs = [(values[1], index_type)]
    index = [context.cast(builder, value, kind, types.intp) for value, kind in pairs]
    array = context.make_array(array_type)(context, builder, values[0])
    shape = cgutils.unpack_tuple(builder, array.shape)
    if len(index) < len(shape):
        index, shape = [*index, cgutils.intp_t(0)], [*shape[:-1], cgutils.intp_t(WIDTH)]
    offset = index[0]
    for position, length in zip(index[1:], shape[1:], strict=True):
        offset = builder.add(builder.mul(offset, length), position)
    return builder.gep(array.data, [offset])


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """The same, as a pointer to eight elements."""
    doubles = WIDTH * (2 if _is_complex(signature.args[0].dtype) else 1)
    return builder.bitcast(
        _element(context, builder, signature, values), ir.VectorType(ir.DoubleType(), doubles).as_pointer()
    )


@intrinsic
def at(typing: Any, array: Any, index: Any) -> Any:
    """array[index] for a contiguous array, without Python's test for negative indices."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_element(context, builder, signature, values))

    return (array.dtype(array, index), generate) if array.layout == "C" else None


def _lanes_of(array: Any) -> Lanes:
    if array.layout != "C" or array.dtype not in (types.float64, types.complex128):
        raise TypeError("lanes live in contiguous double-precision arrays")
    return Lanes(_is_complex(array.dtype))


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _split(builder, builder.load(_address(context, builder, signature, values), align=8))

    return _lanes_of(array)(array, index), generate


def _first_lanes(builder: Any, count: Any, n_doubles: int) -> Any:
    lane = ir.VectorType(cgutils.intp_t, n_doubles)([i * WIDTH // n_doubles for i in range(n_doubles)])
    return builder.icmp_signed("<", lane, _broadcast(builder, count, n_doubles))


@intrinsic
def load_first(typing: Any, array: Any, index: Any, count: Any, fill: Any) -> Any:
    """Load at most `count` elements, touching no memory beyond them; other lanes hold the real `fill`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = _address(context, builder, signature, values)
        n = pointer.type.pointee.count
        arguments = [
            pointer,
            cgutils.int32_t(8),
            _first_lanes(builder, values[2], n),
            _broadcast(builder, values[3], n),
        ]
        return _split(builder, _call(builder, f"llvm.masked.load.v{n}f64.p0", pointer.type.pointee, arguments))

    return _lanes_of(array)(array, index, types.intp, types.float64), generate


@intrinsic
def store_first(typing: Any, array: Any, index: Any, count: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        memory = _interleave(builder, *_parts(context, builder, value, values[3]))
        n, pointer = memory.type.count, _address(context, builder, signature, values)
        arguments = [memory, pointer, cgutils.int32_t(8), _first_lanes(builder, values[2], n)]
        _call(builder, f"llvm.masked.store.v{n}f64.p0", ir.VoidType(), arguments)

    return (types.none(array, index, types.intp, value), generate) if _lanes_of(array) == _same(value) else None


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Ask for a cache line that will be read soon. The index may lie beyond the array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = builder.bitcast(_element(context, builder, signature, values), cgutils.voidptr_t)
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), [pointer, *map(cgutils.int32_t, (0, 3, 1))])

    return types.none(array, index), generate


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        memory = _interleave(builder, *_parts(context, builder, value, values[2]))
        builder.store(memory, _address(context, builder, signature, values), align=8)

    return (types.none(array, index, value), generate) if _lanes_of(array) == _same(value) else None


def _entries(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """Pointers to the complex numbers table[indices[start : start + WIDTH]]."""
    table, indices = (context.make_array(signature.args[i])(context, builder, values[i]).data for i in (0, 1))
    first, entry = builder.gep(indices, [values[2]]), ir.VectorType(ir.DoubleType(), 2).as_pointer()
    rows = (builder.load(builder.gep(first, [cgutils.intp_t(lane)])) for lane in range(WIDTH))
    return [builder.bitcast(builder.gep(table, [builder.zext(row, cgutils.intp_t)]), entry) for row in rows]


@intrinsic
def gather(typing: Any, table: Any, indices: Any, start: Any) -> Any:
    """table[indices[start : start + WIDTH]] for a complex table and unsigned indices."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pieces = [builder.load(pointer, align=8) for pointer in _entries(context, builder, signature, values)]
        while len(pieces) > 1:
            pairs = zip(pieces[::2], pieces[1::2], strict=True)
            pieces = [_shuffle(builder, a, b, range(2 * a.type.count)) for a, b in pairs]
        return _split(builder, pieces[0])

    return Lanes(True)(table, indices, types.intp), generate


@intrinsic
def scatter_add(typing: Any, table: Any, indices: Any, start: Any, value: Any) -> Any:
    """Add complex lanes to table[indices[start : start + WIDTH]] one by one, so indices may repeat."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        memory = _interleave(builder, *_parts(context, builder, value, values[3]))
        for lane, pointer in enumerate(_entries(context, builder, signature, values)):
            term = _shuffle(builder, memory, memory, [2 * lane, 2 * lane + 1])
            builder.store(builder.fadd(builder.load(pointer, align=8), term), pointer, align=8)

    return types.none(table, indices, types.intp, value), generate
