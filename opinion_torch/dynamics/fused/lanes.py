"""`Lanes` is a block of `WIDTH` doubles as one numba value, which LLVM keeps in the CPU's vector registers.

The rows are short, so LLVM's own vectoriser would spend most of its time entering and leaving loops.
`load` and `store` take flat offsets into contiguous arrays and check no bounds: callers pad their rows.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, models, overload, register_model

_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
STRIDE = 8 if "+avx512f" in _FEATURES else 4  # doubles in one register
WIDTH = 4 * STRIDE  # a sum that is kept in fewer registers waits for its own last addition
# Opinions die out exponentially. Flushing them long before they turn denormal keeps the arithmetic fast.
NEGLIGIBLE = 1e-100

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class Lanes(types.Type):
    def __init__(self, count: int) -> None:
        self.vector = ir.VectorType(ir.DoubleType(), count)
        super().__init__(name=f"Lanes{count}")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, kind.vector)


lanes, register = Lanes(WIDTH), Lanes(STRIDE)


def _address(context: Any, builder: Any, array_type: Any, array: Any, offset: Any, kind: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), kind.as_pointer())


def _loader(kind: Lanes) -> Any:
    @intrinsic
    def load(_: Any, array: Any, offset: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            address = _address(context, builder, signature.args[0], arguments[0], arguments[1], kind.vector)
            return builder.load(address, align=8)

        return kind(array, types.intp), emit

    return load


load, load_register = _loader(lanes), _loader(register)


@intrinsic
def store(_: Any, array: Any, offset: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature.args[0], arguments[0], arguments[1], value.vector)
        builder.store(arguments[2], address, align=8)

    return types.void(array, types.intp, value), emit


@intrinsic
def store_in_turn(_: Any, array: Any, offset: Any, even: Any, odd: Any) -> Any:
    """Store two blocks, with their lanes alternating."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        order = [lane + side for lane in range(WIDTH) for side in (0, WIDTH)]
        both = builder.shuffle_vector(*arguments[2:], ir.VectorType(ir.IntType(32), 2 * WIDTH)(order))
        builder.store(
            both,
            _address(context, builder, signature.args[0], arguments[0], arguments[1], both.type),
            align=8,
        )

    return types.void(array, types.intp, lanes, lanes), emit


def _slide(upward: bool) -> Any:
    """Make an intrinsic for load(array, offset) that reuses a `window` loaded `STRIDE` cells before or after."""
    fresh = range(WIDTH, WIDTH + STRIDE)
    order = [*range(STRIDE, WIDTH), *fresh] if upward else [*fresh, *range(WIDTH - STRIDE)]
    indices = ir.VectorType(ir.IntType(32), WIDTH)

    @intrinsic
    def slide(_: Any, window: Any, array: Any, offset: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            offset = builder.add(arguments[2], arguments[2].type(WIDTH - STRIDE if upward else 0))
            part = ir.VectorType(ir.DoubleType(), STRIDE)
            new = builder.load(
                _address(context, builder, signature.args[1], arguments[1], offset, part), align=8
            )
            new = builder.shuffle_vector(new, new, indices([lane % STRIDE for lane in range(WIDTH)]))
            return builder.shuffle_vector(arguments[0], new, indices(order))

        return lanes(lanes, array, types.intp), emit

    return slide


slide_up, slide_down = _slide(upward=True), _slide(upward=False)


def _broadcast(builder: Any, value: Any) -> Any:
    first = builder.insert_element(_VECTOR(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)([0] * WIDTH))


@intrinsic
def fill(_: Any, value: Any) -> Any:
    """Put one number in every lane."""
    return lanes(types.float64), lambda context, builder, signature, arguments: _broadcast(
        builder, arguments[0]
    )


@intrinsic
def broadcast(_: Any, array: Any, offset: Any) -> Any:
    """Return fill(array[offset]), without numba's test for a negative index."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _broadcast(
            builder,
            builder.load(
                _address(context, builder, signature.args[0], arguments[0], arguments[1], ir.DoubleType())
            ),
        )

    return lanes(array, types.intp), emit


@intrinsic
def total(_: Any, value: Any) -> Any:
    """Return the sum of the lanes, folded in halves so that the additions need not wait for each other."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        folded, width = arguments[0], WIDTH
        while width := width // 2:
            indices = ir.VectorType(ir.IntType(32), width)
            halves = (indices(list(range(first, first + width))) for first in (0, width))
            folded = builder.fadd(*(builder.shuffle_vector(folded, folded, half) for half in halves))
        return builder.extract_element(folded, ir.IntType(32)(0))

    return types.float64(lanes), emit


@intrinsic
def flush(_: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        below = builder.fcmp_ordered("<", arguments[0], _VECTOR([NEGLIGIBLE] * WIDTH))
        above = builder.fcmp_ordered(">", arguments[0], _VECTOR([-NEGLIGIBLE] * WIDTH))
        return builder.select(builder.and_(below, above), _VECTOR([0.0] * WIDTH), arguments[0])

    return lanes(lanes), emit


def _define(symbol: Callable, instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            # "contract" allows fused multiply-adds and nothing else, so NaN still propagates.
            return getattr(builder, instruction)(*arguments, flags=("contract",))

        return left(left, left), emit

    @overload(symbol)
    def _(left, right):  # type: ignore[no-untyped-def]  # numba wants the lambda's exact signature
        return (lambda left, right: apply(left, right)) if isinstance(left, Lanes) and left == right else None


_define(operator.add, "fadd")
_define(operator.iadd, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
