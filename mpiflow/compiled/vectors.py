"""Operations that numba does not make by itself, written as LLVM vectors, which suit any processor."""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 16

_intrinsic: Callable[[Any], Any] = intrinsic  # its callers pass no typing context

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


def _everywhere(builder: Any, value: Any) -> Any:
    first = builder.insert_element(_FLOATS(None), value, _WORD(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_WORD, LANES)(None))


def _shuffled(builder: Any, one: Any, other: Any, lanes: Any) -> Any:
    return builder.shuffle_vector(one, other, ir.VectorType(_WORD, LANES)(list(lanes)))


def _mover(in_pairs: bool) -> Any:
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
        width_there: Any,
        width_back: Any,
        factor: Any,
    ) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            def place(array: int, index: int, kind: Any = _FLOATS) -> Any:
                return _address(
                    context, builder, signature.args[array], arguments[array], arguments[index], kind
                )

            def capacity(index: int, width: int) -> Any:
                codes = builder.load(
                    place(5, index, ir.VectorType(ir.IntType(code.dtype.bitwidth), LANES)), align=1
                )
                convert = builder.sitofp if code.dtype.signed else builder.uitofp
                return builder.fmul(convert(codes, _FLOATS), _everywhere(builder, arguments[width]))

            def pick(order: str, one: Any, other: Any) -> Any:
                return builder.select(builder.fcmp_ordered(order, one, other), one, other)

            before, at_tail = builder.load(place(0, 1), align=4), builder.load(place(2, 3), align=4)
            at_head = (
                _shuffled(builder, at_tail, at_tail, (lane ^ 1 for lane in range(LANES)))
                if in_pairs
                else builder.load(place(2, 4), align=4)
            )
            change = builder.fmul(
                builder.fsub(at_tail, at_head), _everywhere(builder, arguments[10]), flags=["contract"]
            )
            after = pick("<", builder.fadd(before, change, flags=["contract"]), capacity(6, 8))
            after = pick(">", after, builder.fneg(capacity(7, 9)))
            if in_pairs:
                after = _shuffled(
                    builder, after, before, (lane + LANES * (lane & 1) for lane in range(LANES))
                )
            amount = builder.fsub(after, before)
            builder.store(after, place(0, 1), align=4)
            if in_pairs:
                amount = builder.fsub(
                    amount, _shuffled(builder, amount, amount, (lane ^ 1 for lane in range(LANES)))
                )
            else:
                builder.store(builder.fadd(at_head, amount), place(2, 4), align=4)
            builder.store(builder.fsub(at_tail, amount), place(2, 3), align=4)
            return context.get_dummy_value()

        index, real = numba.int64, numba.float32
        return numba.void(flow, index, excess, index, index, code, index, index, real, real, real), emit

    return intrinsic(move)


# Both add `factor` times the difference in `excess` to consecutive entries of `flow`, within the capacities
# `code` times width. `move_apart` moves LANES links whose tails and heads do not overlap. `move_in_pairs` is
# for links between consecutive vertices, and moves every other one.
move_apart, move_in_pairs = _mover(in_pairs=False), _mover(in_pairs=True)
