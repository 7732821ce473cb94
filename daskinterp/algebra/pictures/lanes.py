"""Two steps on short rows of pixels, written as vector instructions: numba vectorises only long loops.

LLVM turns them into whatever the processor has. The arrays are flat, and no index is checked.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

LANES, WINDOW = 8, 16
_FLOATS = ir.VectorType(ir.FloatType(), LANES)
# Callers leave out the first parameter, which is numba's.
_instructions: Callable[[Any], Callable[..., Any]] = intrinsic


@_instructions
def weigh_rows(_: Any, source: Any, start: Any, step: Any, weights: Any, target: Any, place: Any) -> Any:
    """target[place:][:LANES] = the sum over k of weights[k] * source[start + k * step:][:LANES]."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        total = None
        for number, weight in enumerate(cgutils.unpack_tuple(builder, arguments[3])):
            at = builder.add(arguments[1], builder.mul(arguments[2], arguments[2].type(number)))
            row = builder.load(_pointer(context, builder, source, arguments[0], at, LANES), align=2)
            row = row if source.dtype == types.float32 else builder.sitofp(row, _FLOATS)
            part = builder.fmul(row, _in_every_lane(builder, weight))
            total = part if total is None else builder.fadd(total, part)
        builder.store(total, _pointer(context, builder, target, arguments[4], arguments[5], LANES), align=4)

    return types.void(source, types.intp, types.intp, weights, target, types.intp), build


@_instructions
def window_difference(_: Any, own: Any, other: Any, start: Any, shift: Any, stride: Any) -> Any:
    """The sum of |own - other| over a square of 16-bit values, the other `shift` further on, from every second row."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        wide = ir.VectorType(ir.IntType(32), WINDOW)
        total, kind = ir.Constant(wide, None), _row_type(context, own, WINDOW)
        for row in range(0, WINDOW, 2):
            at = builder.add(arguments[2], builder.mul(arguments[4], arguments[4].type(row)))
            mine = builder.load(_pointer(context, builder, own, arguments[0], at, WINDOW), align=2)
            theirs = builder.load(
                _pointer(context, builder, other, arguments[1], builder.add(at, arguments[3]), WINDOW), align=2
            )
            step = builder.sub(mine, theirs)
            size = builder.select(
                builder.icmp_signed("<", step, ir.Constant(kind, None)), builder.sub(theirs, mine), step
            )
            total = builder.add(total, builder.zext(size, wide))
        add_up = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(wide.element, [wide]), f"llvm.vector.reduce.add.v{WINDOW}i32"
        )
        return builder.sext(builder.call(add_up, [total]), arguments[2].type)

    return types.intp(own, other, types.intp, types.intp, types.intp), build


def _row_type(context: Any, kind: Any, length: int) -> Any:
    return ir.VectorType(context.get_data_type(kind.dtype), length)


def _pointer(context: Any, builder: Any, kind: Any, array: Any, at: Any, length: int) -> Any:
    first = builder.gep(context.make_array(kind)(context, builder, array).data, [at])
    return builder.bitcast(first, _row_type(context, kind, length).as_pointer())


def _in_every_lane(builder: Any, value: Any) -> Any:
    first = builder.insert_element(ir.Constant(_FLOATS, ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), LANES), None))
