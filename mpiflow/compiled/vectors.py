"""SIMD and bit operations for kernels, which numba does not generate by itself.

They are written in LLVM's vector types, which suit any processor. Each is a numba intrinsic: a function that
is called with the types of the arguments, and returns a signature and a function `emit` that generates the
code. Kernels call an intrinsic without its `typing_context`. The docstrings say what the generated code does.
"""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

# The entries in one vector. 16 floats fill a 512-bit register. More lanes do more links in one operation, but
# `move_apart` then serves only offsets whose ends lie further apart.
LANES = 16
ENTRIES_COMPARED = 64  # the entries that `bits_above` compares at once, one for each bit of its result

# The loose type keeps mypy from asking kernels for the `typing_context` argument.
_intrinsic: Callable[[Any], Any] = intrinsic

_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INT32 = ir.IntType(32)


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any, kind: Any) -> Any:
    """Emit the address of `array[index]`, as a pointer to the LLVM type `kind`."""
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), kind.as_pointer())


@_intrinsic
def word_at(typing_context: Any, array: Any, index: Any) -> Any:
    """Return the 8 bytes from `array[index]` on as one integer, with the first byte lowest.

    The array must have all 8 bytes, but they need not be aligned.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(
            _address(context, builder, array, arguments[0], arguments[1], ir.IntType(64)), align=1
        )

    return numba.uint64(array, numba.int64), emit


@_intrinsic
def first_byte_set(typing_context: Any, word: Any) -> Any:
    """Return the position, from 0 to 7, of the lowest byte of `word` that is not 0. There must be one."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.lshr(builder.cttz(arguments[0], cgutils.true_bit), arguments[0].type(3))

    return numba.int64(numba.uint64), emit


@_intrinsic
def count_bits(typing_context: Any, word: Any) -> Any:
    """Return how many bits of a 64-bit word are set."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return numba.int64(numba.uint64), emit


def _splat(builder: Any, value: Any) -> Any:
    """Emit a vector that has the scalar `value` in every lane."""
    first = builder.insert_element(ir.VectorType(value.type, LANES)(None), value, _INT32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT32, LANES)(None))


@_intrinsic
def bits_above(typing_context: Any, labels: Any, index: Any, limit: Any) -> Any:
    """Return a 64-bit mask whose bit k says whether `labels[index + k] > limit`.

    The labels are compared as unsigned 32-bit integers.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        limits, bits = _splat(builder, builder.trunc(arguments[2], _INT32)), ir.IntType(64)(0)
        for start in range(0, ENTRIES_COMPARED, LANES):
            position = builder.add(arguments[1], arguments[1].type(start))
            values = builder.load(
                _address(context, builder, labels, arguments[0], position, limits.type), align=4
            )
            above = builder.bitcast(builder.icmp_unsigned(">", values, limits), ir.IntType(LANES))
            bits = builder.or_(bits, builder.shl(builder.zext(above, bits.type), bits.type(start)))
        return bits

    return numba.uint64(labels, numba.int64, numba.int64), emit


def _shuffled(builder: Any, one: Any, other: Any, lanes: Any) -> Any:
    """Emit a vector of the chosen `lanes` of two vectors. The lanes of `other` are numbered from LANES on."""
    return builder.shuffle_vector(one, other, ir.VectorType(_INT32, LANES)(list(lanes)))


def _swap_pairs(builder: Any, values: Any) -> Any:
    """Emit the vector with each even lane and the odd lane after it swapped."""
    return _shuffled(builder, values, values, (lane ^ 1 for lane in range(LANES)))


def _capacities(context: Any, builder: Any, code_type: Any, code: Any, where: Any) -> Any:
    """Emit a vector with the capacities of LANES consecutive links, decoded to floats.

    `where` is a tuple of a start in the integer array `code`, a mask of the bits that count in each entry,
    and a float by which the masked entries are multiplied.
    """
    start, mask, scale = cgutils.unpack_tuple(builder, where)
    entry = ir.IntType(code_type.dtype.bitwidth)
    codes = builder.load(
        _address(context, builder, code_type, code, start, ir.VectorType(entry, LANES)), align=1
    )
    codes = builder.and_(codes, _splat(builder, builder.trunc(mask, entry)))
    convert = builder.sitofp if code_type.dtype.signed else builder.uitofp
    return builder.fmul(convert(codes, _FLOATS), _splat(builder, scale))


def _make_move_intrinsic(in_pairs: bool) -> Any:
    """Return an intrinsic that moves flow over consecutive links, to even out the excesses at their ends.

    In lane k, it adds `factor * (excess[tail + k] - excess[head + k])` to `flow[link + k]`, clips the flow to
    the link's capacities, and updates both excesses. `there` and `back` say where `code` has the forward and
    the backward capacities, in the form that `_capacities` reads.

    With `in_pairs`, each link joins a vertex to the next one, and `head` is ignored. Only the even lanes then
    move, so that no two links share a vertex.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        flow, link, excess, tail, head, code, there, back, factor = arguments
        flows, tails, heads = (
            _address(context, builder, signature.args[0], array, index, _FLOATS)
            for array, index in ((flow, link), (excess, tail), (excess, head))
        )
        most, least = (_capacities(context, builder, signature.args[5], code, one) for one in (there, back))
        before, at_tail = builder.load(flows, align=4), builder.load(tails, align=4)
        at_head = _swap_pairs(builder, at_tail) if in_pairs else builder.load(heads, align=4)
        change = builder.fmul(builder.fsub(at_tail, at_head), _splat(builder, factor), flags=["contract"])
        after = builder.fadd(before, change, flags=["contract"])
        for order, limit in (("<", most), (">", builder.fneg(least))):
            after = builder.select(builder.fcmp_ordered(order, after, limit), after, limit)
        if in_pairs:  # the odd lanes keep their flow
            after = _shuffled(builder, after, before, (lane + LANES * (lane & 1) for lane in range(LANES)))
        amount = builder.fsub(after, before)
        builder.store(after, flows, align=4)
        if in_pairs:  # each odd lane is the head of the link before it, and gains what that link moved
            amount = builder.fsub(amount, _swap_pairs(builder, amount))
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


# Moves flow over LANES links whose tails and heads do not overlap.
move_apart = _make_move_intrinsic(in_pairs=False)
# Moves flow over every other one of LANES links between consecutive vertices.
move_in_pairs = _make_move_intrinsic(in_pairs=True)
