"""As many complex numbers as fill two SIMD registers, as a numba type.

A block has a few dozen frames, too few for the compiler's own vectoriser, which would spend most
of its time in scalar remainders. These intrinsics emit portable LLVM vector code instead.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending
from numba.core import cgutils, codegen, config, types
from numba.extending import models, register_model

# numba keeps a cache for each set of features, so that one width never meets the other's code.
_ASKED = vars(config)["CPU_FEATURES"]
_FEATURES = codegen.get_host_cpu_features() if _ASKED is None else _ASKED
WIDTH = 16 if "+avx512f" in _FEATURES else 8
CACHE_LINE = 64

Definition = tuple[Any, Callable[..., Any]]
# Callers leave out the first argument, which numba's annotations do not say.
intrinsic: Callable[[Callable[..., Definition]], Callable[..., Any]] = extending.intrinsic
_INT = ir.IntType(32)
_FUSE = {"flags": ("contract",)}


class Lanes(types.Type):
    """A vector of real parts beside a vector of imaginary parts."""

    def __init__(self, number: Any) -> None:
        self.real = getattr(number, "underlying_float", number)
        super().__init__(name=f"Lanes({self.real})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        vector = ir.VectorType(manager.lookup(lanes.real).get_value_type(), WIDTH)
        super().__init__(manager, lanes, ir.ArrayType(vector, 2))


@intrinsic
def splat(_: Any, number: Any) -> Definition:
    """A real or complex number in every lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        is_complex = isinstance(number, types.Complex)
        parts = cgutils.unpack_tuple(builder, args[0]) if is_complex else (*args, args[0].type(0))
        return cgutils.pack_array(builder, [_repeat(builder, part, WIDTH) for part in parts])

    return Lanes(number)(number), emit


@intrinsic
def load(_: Any, array: Any, index: Any, count: Any) -> Definition:
    """The elements from `array[index]` on. Lanes past `count` are zero, and are not read."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer, mask = _window(context, builder, signature, args)
        vector = pointer.type.pointee
        result = cgutils.alloca_once(builder, vector)
        with builder.if_else(_is_full(builder, args[2]), likely=True) as (full, partial):
            with full:
                builder.store(builder.load(pointer, align=1), result)
            with partial:
                operands = [pointer, _INT(1), mask, vector(None)]
                builder.store(_masked(builder, "load", vector, vector, operands), result)
        values = builder.load(result)
        if vector.count == WIDTH:
            return cgutils.pack_array(builder, [values, vector(None)])
        parts = [_shuffle(builder, values, values, range(i, 2 * WIDTH, 2)) for i in (0, 1)]
        return cgutils.pack_array(builder, parts)

    return Lanes(array.dtype)(array, index, types.intp), emit


@intrinsic
def store(_: Any, array: Any, index: Any, count: Any, lanes: Any) -> Definition:
    """Write at most `count` lanes from `array[index]` on. A real array takes the real parts."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointer, mask = _window(context, builder, signature, args)
        values, imag = cgutils.unpack_tuple(builder, args[3], 2)
        if pointer.type.pointee.count > WIDTH:
            order = [i + half for i in range(WIDTH) for half in (0, WIDTH)]
            values = _shuffle(builder, values, imag, order)
        with builder.if_else(_is_full(builder, args[2]), likely=True) as (full, partial):
            with full:
                builder.store(values, pointer, align=1)
            with partial:
                operands = [values, pointer, _INT(1), mask]
                _masked(builder, "store", values.type, ir.VoidType(), operands)

    return types.void(array, index, types.intp, lanes), emit


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Definition:
    """Ask the cache for `WIDTH` elements from `array[index]`, which may be out of bounds."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, signature, args, ir.IntType(8))
        size = WIDTH * context.get_abi_sizeof(context.get_data_type(array.dtype))
        for offset in range(0, size, CACHE_LINE):
            line = builder.gep(address, [_INT(offset)])
            _call(builder, "llvm.prefetch.p0", ir.VoidType(), [line, _INT(0), _INT(2), _INT(1)])

    return types.void(array, index), emit


@intrinsic
def stash(_: Any, scratch: Any, index: Any, lanes: Any) -> Definition:
    """Park lanes as they are, in the `WIDTH` complex elements from `scratch[index]` on."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args, args[2].type), align=1)

    return types.void(scratch, index, lanes), emit


@intrinsic
def fetch(_: Any, scratch: Any, index: Any) -> Definition:
    """Take back what `stash` parked, which is quicker than `load`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = context.get_value_type(signature.return_type)
        return builder.load(_address(context, builder, signature, args, lanes), align=1)

    return Lanes(scratch.dtype)(scratch, index), emit


@intrinsic
def add_product(_: Any, sums: Any, left: Any, right: Any) -> Definition:
    """`sums + left * conj(right)`, lane by lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (real, imag), (a, b), (c, d) = (cgutils.unpack_tuple(builder, arg, 2) for arg in args)
        real = builder.fadd(real, builder.fmul(a, c, **_FUSE), **_FUSE)
        real = builder.fadd(real, builder.fmul(b, d, **_FUSE), **_FUSE)
        imag = builder.fadd(imag, builder.fmul(b, c, **_FUSE), **_FUSE)
        imag = builder.fsub(imag, builder.fmul(a, d, **_FUSE), **_FUSE)
        return cgutils.pack_array(builder, [real, imag])

    return sums(sums, left, right), emit


def by_parts(operation: Callable[..., Any]) -> Callable[..., Any]:
    """Code for `operation(builder, *parts)`, from the operands' two parts to the result's."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = [part for lanes in args for part in cgutils.unpack_tuple(builder, lanes)]
        return cgutils.pack_array(builder, operation(builder, *parts))

    return emit


@intrinsic
def add(_: Any, left: Any, right: Any) -> Definition:
    return left(left, right), by_parts(lambda to, a, b, c, d: [to.fadd(a, c), to.fadd(b, d)])


@intrinsic
def subtract_product(_: Any, sums: Any, left: Any, right: Any) -> Definition:
    """`sums - left * conj(right)`. Only one step waits for `sums`, which suits a long chain."""

    def subtract(to: Any, real: Any, imag: Any, a: Any, b: Any, c: Any, d: Any) -> list[Any]:
        even = to.fadd(to.fmul(a, c, **_FUSE), to.fmul(b, d, **_FUSE), **_FUSE)
        odd = to.fsub(to.fmul(b, c, **_FUSE), to.fmul(a, d, **_FUSE), **_FUSE)
        return [to.fsub(real, even, **_FUSE), to.fsub(imag, odd, **_FUSE)]

    return sums(sums, left, right), by_parts(subtract)


@intrinsic
def negate(_: Any, lanes: Any) -> Definition:
    return lanes(lanes), by_parts(lambda to, a, b: [to.fneg(a), to.fneg(b)])


@intrinsic
def conjugate(_: Any, lanes: Any) -> Definition:
    return lanes(lanes), by_parts(lambda to, a, b: [a, to.fneg(b)])


@intrinsic
def real_part(_: Any, lanes: Any) -> Definition:
    """The compiler then drops whatever led only to the imaginary parts."""
    return lanes(lanes), by_parts(lambda to, a, b: [a, b.type(None)])


@intrinsic
def joined(_: Any, real: Any, imag: Any) -> Definition:
    """Complex numbers, from the real parts of these."""
    return real(real, imag), by_parts(lambda to, a, b, c, d: [a, c])


@intrinsic
def at_least(_: Any, lanes: Any, floor: Any) -> Definition:
    """The larger of the real parts. A NaN in `lanes` stays."""

    def larger(to: Any, a: Any, b: Any, c: Any, d: Any) -> list[Any]:
        return [to.select(to.fcmp_ordered("<", a, c), c, a), b.type(None)]

    return lanes(lanes, floor), by_parts(larger)


@intrinsic
def inverse_root(_: Any, lanes: Any) -> Definition:
    """1 / √ of the real parts."""

    def invert(to: Any, a: Any, b: Any) -> list[Any]:
        root = _call(to, f"llvm.sqrt.{_name(a.type)}", a.type, [a])
        return [to.fdiv(a.type([1.0] * WIDTH), root), b.type(None)]

    return lanes(lanes), by_parts(invert)


@intrinsic
def reciprocal(_: Any, lanes: Any) -> Definition:
    """1 over the real parts."""

    def invert(to: Any, a: Any, b: Any) -> list[Any]:
        return [to.fdiv(a.type([1.0] * WIDTH), a), b.type(None)]

    return lanes(lanes), by_parts(invert)


@intrinsic
def scale(_: Any, lanes: Any, gains: Any) -> Definition:
    """`lanes * gains.real`, lane by lane."""
    return lanes(lanes, gains), by_parts(lambda to, a, b, c, d: [to.fmul(a, c), to.fmul(b, c)])


@intrinsic
def total(_: Any, lanes: Any) -> Definition:
    """The sum over the lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        # Interleave the parts, and fold in half until one pair is left.
        values = builder.fadd(*_interleaved(builder, *cgutils.unpack_tuple(builder, args[0], 2)))
        values = _folded(builder, values, 2)
        number = context.make_complex(builder, signature.return_type)
        number.real, number.imag = (builder.extract_element(values, _INT(i)) for i in (0, 1))
        return number._getvalue()

    return (types.complex64 if lanes.real == types.float32 else types.complex128)(lanes), emit


@intrinsic
def add_totals(_: Any, array: Any, index: Any, first: Any, second: Any) -> Definition:
    """Add the sums of the four parts of two lanes to the real numbers from `array[index]` on."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def fold(left: Any, right: Any, order: tuple[int, ...]) -> Any:
            """Within each four elements, where shuffles are quickest."""
            low = [start + i for start in range(0, WIDTH, 4) for i in order]
            halves = low, [i + 2 for i in low]
            return builder.fadd(*(_shuffle(builder, left, right, half) for half in halves))

        parts = (cgutils.unpack_tuple(builder, lanes) for lanes in args[2:])
        one, other = (fold(real, imag, (0, WIDTH, 1, WIDTH + 1)) for real, imag in parts)
        totals = _folded(builder, fold(one, other, (0, 1, WIDTH, WIDTH + 1)), 4)
        place = _address(context, builder, signature, args, totals.type)
        builder.store(builder.fadd(builder.load(place, align=1), totals), place, align=1)

    return types.void(array, index, first, second), emit


@intrinsic
def transpose(_: Any, scratch: Any, index: Any) -> Definition:
    """Transpose in place the square of real numbers that begins at `scratch[index]`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        vector = ir.VectorType(context.get_value_type(scratch.dtype), WIDTH)
        first = _address(context, builder, signature, args, vector)
        places = [builder.gep(first, [_INT(i)]) for i in range(WIDTH)]
        rows = [builder.load(place, align=1) for place in places]
        for _ in range(WIDTH.bit_length() - 1):
            pairs = zip(rows[: WIDTH // 2], rows[WIDTH // 2 :], strict=True)
            rows = [row for pair in pairs for row in _interleaved(builder, *pair)]
        for row, place in zip(rows, places, strict=True):
            builder.store(row, place, align=1)

    return types.void(scratch, index), emit


def _folded(builder: Any, values: Any, count: int) -> Any:
    """The halves added, until so many elements are left."""
    while (size := values.type.count) > count:
        halves = range(size // 2), range(size // 2, size)
        values = builder.fadd(*(_shuffle(builder, values, values, half) for half in halves))
    return values


def _interleaved(builder: Any, first: Any, second: Any) -> list[Any]:
    """Two vectors that hold the elements of these two in turns."""
    order = [i + other for i in range(WIDTH) for other in (0, WIDTH)]
    return [_shuffle(builder, first, second, half) for half in (order[:WIDTH], order[WIDTH:])]


def _address(context: Any, builder: Any, signature: Any, args: Any, pointee: Any) -> Any:
    """The address of `args[0][args[1]]`, as a pointer to `pointee`."""
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, args[0])
    index = zip(cgutils.unpack_tuple(builder, args[1]), index_type, strict=True)
    offsets = [context.cast(builder, value, kind, types.intp) for value, kind in index]
    pointer = cgutils.get_item_pointer(context, builder, array_type, array, offsets)
    return builder.bitcast(pointer, pointee.as_pointer())


def _window(context: Any, builder: Any, signature: Any, args: Any) -> tuple[Any, Any]:
    """A pointer to `WIDTH` elements as one real vector, and the mask of the first `args[2]`."""
    number = signature.args[0].dtype
    parts = 2 if isinstance(number, types.Complex) else 1
    size = parts * WIDTH
    vector = ir.VectorType(context.get_value_type(Lanes(number).real), size)
    element = ir.VectorType(_INT, size)([i // parts for i in range(size)])
    mask = builder.icmp_signed("<", element, _repeat(builder, builder.trunc(args[2], _INT), size))
    return _address(context, builder, signature, args, vector), mask


def _is_full(builder: Any, count: Any) -> Any:
    return builder.icmp_signed(">=", count, count.type(WIDTH))


def _masked(builder: Any, action: str, vector: Any, result: Any, operands: list[Any]) -> Any:
    return _call(builder, f"llvm.masked.{action}.{_name(vector)}.p0", result, operands)


def _name(vector: Any) -> str:
    return f"v{vector.count}f{32 if vector.element == ir.FloatType() else 64}"


def _call(builder: Any, name: str, result: Any, operands: list[Any]) -> Any:
    kind = ir.FunctionType(result, [operand.type for operand in operands])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), operands)


def _repeat(builder: Any, value: Any, size: int) -> Any:
    single = builder.insert_element(ir.VectorType(value.type, 1)(None), value, _INT(0))
    return _shuffle(builder, single, single, [0] * size)


def _shuffle(builder: Any, first: Any, second: Any, order: Any) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_INT, len(order))(list(order)))
