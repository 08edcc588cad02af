"""Operations that numba does not make by itself, written as LLVM vectors, which suit any processor."""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 16

_intrinsic: Callable[[Any], Any] = intrinsic  # its callers pass no typing context
COMPARED = 64  # entries, one for each bit of a word

_FLOATS, _WORD = ir.VectorType(ir.FloatType(), LANES), ir.IntType(32)


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any, kind: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), kind.as_pointer())


@_intrinsic
def word_at(typing_context: Any, array: Any, index: Any) -> Any:
    """The 8 bytes from an entry on, which the array must have. The first is the lowest."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(
            _address(context, builder, array, arguments[0], arguments[1], ir.IntType(64)), align=1
        )

    return numba.uint64(array, numba.int64), emit


@_intrinsic
def first_byte_set(typing_context: Any, word: Any) -> Any:
    """The position of the lowest byte that is not zero."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.lshr(builder.cttz(arguments[0], cgutils.true_bit), arguments[0].type(3))

    return numba.int64(numba.uint64), emit


@_intrinsic
def count_bits(typing_context: Any, word: Any) -> Any:
    """How many bits are set."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return numba.int64(numba.uint64), emit


def _everywhere(builder: Any, value: Any) -> Any:
    first = builder.insert_element(ir.VectorType(value.type, LANES)(None), value, _WORD(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_WORD, LANES)(None))


@_intrinsic
def bits_above(typing_context: Any, labels: Any, index: Any, limit: Any) -> Any:
    """A bit for each of COMPARED entries of 32 bits from `index` on, which is set if it is above `limit`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        limits, bits = _everywhere(builder, builder.trunc(arguments[2], _WORD)), ir.IntType(64)(0)
        for start in range(0, COMPARED, LANES):
            place = builder.add(arguments[1], arguments[1].type(start))
            values = builder.load(
                _address(context, builder, labels, arguments[0], place, limits.type), align=4
            )
            above = builder.bitcast(builder.icmp_unsigned(">", values, limits), ir.IntType(LANES))
            bits = builder.or_(bits, builder.shl(builder.zext(above, bits.type), bits.type(start)))
        return bits

    return numba.uint64(labels, numba.int64, numba.int64), emit


def _shuffled(builder: Any, one: Any, other: Any, lanes: Any) -> Any:
    return builder.shuffle_vector(one, other, ir.VectorType(_WORD, LANES)(list(lanes)))


def _partners(builder: Any, values: Any) -> Any:
    return _shuffled(builder, values, values, (lane ^ 1 for lane in range(LANES)))


def _capacities(context: Any, builder: Any, code_type: Any, code: Any, where: Any) -> Any:
    start, bits, width = cgutils.unpack_tuple(builder, where)
    entry = ir.IntType(code_type.dtype.bitwidth)
    codes = builder.load(
        _address(context, builder, code_type, code, start, ir.VectorType(entry, LANES)), align=1
    )
    codes = builder.and_(codes, _everywhere(builder, builder.trunc(bits, entry)))
    convert = builder.sitofp if code_type.dtype.signed else builder.uitofp
    return builder.fmul(convert(codes, _FLOATS), _everywhere(builder, width))


def _mover(in_pairs: bool) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        flow, link, excess, tail, head, code, there, back, factor = arguments
        flows, tails, heads = (
            _address(context, builder, signature.args[0], array, index, _FLOATS)
            for array, index in ((flow, link), (excess, tail), (excess, head))
        )
        most, least = (_capacities(context, builder, signature.args[5], code, one) for one in (there, back))
        before, at_tail = builder.load(flows, align=4), builder.load(tails, align=4)
        at_head = _partners(builder, at_tail) if in_pairs else builder.load(heads, align=4)
        change = builder.fmul(
            builder.fsub(at_tail, at_head), _everywhere(builder, factor), flags=["contract"]
        )
        after = builder.fadd(before, change, flags=["contract"])
        for order, limit in (("<", most), (">", builder.fneg(least))):
            after = builder.select(builder.fcmp_ordered(order, after, limit), after, limit)
        if in_pairs:
            after = _shuffled(builder, after, before, (lane + LANES * (lane & 1) for lane in range(LANES)))
        amount = builder.fsub(after, before)
        builder.store(after, flows, align=4)
        if in_pairs:
            amount = builder.fsub(amount, _partners(builder, amount))
        else:
            builder.store(builder.fadd(at_head, amount), heads, align=4)
        builder.store(builder.fsub(at_tail, amount), tails, align=4)
        return context.get_dummy_value()

    def move(
        typing_context: Any,
        flow: Any,
        link: Any,
        excess: Any,
        tail: Any,
        head: Any,
        code: Any,
        there: Any,
        back: Any,
        factor: Any,
    ) -> Any:
        index = numba.int64
        return numba.void(flow, index, excess, index, index, code, there, back, numba.float32), emit

    return intrinsic(move)


# Both add `factor` times the difference in `excess` to consecutive entries of `flow`, within the capacities
# `there` and `back`. Each of those is a start in `code`, the bits that count, and a float to multiply them
# by. `move_apart` moves LANES links whose tails and heads do not overlap. `move_in_pairs` is for links
# between consecutive vertices, and moves every other one.
move_apart, move_in_pairs = _mover(in_pairs=False), _mover(in_pairs=True)
