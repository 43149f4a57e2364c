"""For compiled code: LANES neighbouring elements of an array, as one value.

numba makes no vector instructions of a short loop, or of one over complex numbers. Lanes add,
subtract and multiply as their elements would, and round alike on every processor. An index is a
tuple, with the first element's place in a C-ordered array. No bounds are checked.
"""

import operator
from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES = 8
_PLACES = ir.IntType(32)


class Lanes(types.Type):
    """Complex ones hold each real part before its imaginary one."""

    def __init__(self, bits: int, is_complex: bool):
        self.bits, self.is_complex = bits, is_complex
        self.vector = ir.VectorType(
            ir.FloatType() if bits == 32 else ir.DoubleType(), LANES * (1 + is_complex)
        )
        super().__init__(f"Lanes({bits}, {is_complex})")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes):
        super().__init__(manager, kind, kind.vector)


def _lanes_of(number: Any) -> Lanes:
    if isinstance(number, Lanes):
        return number
    is_complex = isinstance(number, types.Complex)
    return Lanes(number.bitwidth // (1 + is_complex), is_complex)


def _pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array, index = signature.args[:2]
    places = zip(cgutils.unpack_tuple(builder, arguments[1]), index, strict=True)
    first = cgutils.get_item_pointer(
        context,
        builder,
        array,
        context.make_array(array)(context, builder, arguments[0]),
        [context.cast(builder, place, kind, types.intp) for place, kind in places],
    )
    return builder.bitcast(first, _lanes_of(array.dtype).vector.as_pointer())


def _picked(builder: Any, vector: Any, places: Iterable[int]) -> Any:
    order = list(places)
    return builder.shuffle_vector(vector, vector, ir.VectorType(_PLACES, len(order))(order))


def _widened(builder: Any, value: Any, kind: Any, wanted: Lanes) -> Any:
    """Lanes or a number, as the `wanted` vector. What is real stands for both parts."""
    places = range(wanted.vector.count)
    if isinstance(kind, Lanes):
        value = _picked(builder, value, (at * value.type.count // len(places) for at in places))
    else:
        parts = cgutils.unpack_tuple(builder, value, 2) if kind in types.complex_domain else [value]
        value = ir.VectorType(parts[0].type, len(parts))(None)
        for at, part in enumerate(parts):
            value = builder.insert_element(value, part, _PLACES(at))
        value = _picked(builder, value, (at % len(parts) for at in places))
    if value.type == wanted.vector:
        return value
    return (builder.fpext if wanted.bits == 64 else builder.fptrunc)(value, wanted.vector)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """array[index], and the elements that follow it along the last axis."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, arguments), align=1)

    return (_lanes_of(array.dtype)(array, index), build) if array.layout == "C" else None


@intrinsic
def as_complex(_: Any, lanes: Any) -> Any:
    """Real lanes with imaginary parts of 0; or complex ones as they are."""
    result = Lanes(lanes.bits, True)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if lanes.is_complex:
            return arguments[0]
        doubled = _widened(builder, arguments[0], lanes, result)
        return builder.fmul(doubled, result.vector([1.0, 0.0] * LANES))

    return result(lanes), build


@intrinsic
def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Set the elements that `load` would read."""
    wanted = _lanes_of(array.dtype)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector = _widened(builder, arguments[2], lanes, wanted)
        builder.store(vector, _pointer(context, builder, signature, arguments), align=1)

    suits = array.layout == "C" and lanes.is_complex == wanted.is_complex
    return (types.void(array, index, lanes), build) if suits else None


@intrinsic
def mirrored(_: Any, lanes: Any) -> Any:
    """The conjugates, in reverse order."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        turned = _picked(builder, arguments[0], (at ^ 1 for at in reversed(range(2 * LANES))))
        return builder.fmul(turned, lanes.vector([1.0, -1.0] * LANES))

    return (lanes(lanes), build) if lanes.is_complex else None


def _complex_product(builder: Any, one: Any, other: Any) -> Any:
    places = range(2 * LANES)
    straight = builder.fmul(one, _picked(builder, other, (at & ~1 for at in places)))
    signed = builder.fmul(
        _picked(builder, other, (at | 1 for at in places)), other.type([-1.0, 1.0] * LANES)
    )
    crossed = builder.fmul(_picked(builder, one, (at ^ 1 for at in places)), signed)
    return builder.fadd(straight, crossed)


def _define(operation: Callable[[Any, Any], Any], instruction: str) -> None:
    """Lanes with lanes, or with a number: both complex or both real, unless it is a real factor."""

    @intrinsic
    def applied(_: Any, one: Any, other: Any) -> Any:
        own = _lanes_of(other)
        result = Lanes(max(one.bits, own.bits), one.is_complex)

        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            pairs = zip(arguments, (one, other), strict=True)
            vectors = [_widened(builder, *pair, result) for pair in pairs]
            if operation is operator.mul and own.is_complex:
                return _complex_product(builder, *vectors)
            return getattr(builder, instruction)(*vectors)

        return result(one, other), build

    @overload(operation)
    def _choose(one, other):  # type: ignore[no-untyped-def]  # numba compares it with the lambda
        if isinstance(one, Lanes) and isinstance(other, Lanes | types.Float | types.Complex):
            is_complex = _lanes_of(other).is_complex
            if is_complex == one.is_complex or (operation is operator.mul and not is_complex):
                return lambda one, other: applied(one, other)
        return None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
