"""Eight numbers that a kernel treats as one, so that it solves eight small problems at once.

A kernel `load`s a row of a C-ordered (row, LANES) array, subtracts and multiplies such rows, and
`store`s one. Each of those is one or two of the processor's vector instructions. The compiler finds
these by itself only in long loops, and the loops of a small regression are short.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_ROWS = types.Array(types.float64, 2, "C")


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("xbreaks.Lanes")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _address(context: Any, builder: Any, array: Any, row: Any) -> Any:
    data = context.make_array(_ROWS)(context, builder, array).data
    first = builder.gep(data, [builder.mul(row, row.type(LANES))])
    return builder.bitcast(first, _VECTOR.as_pointer())


def _load(_: Any, array: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, *arguments), align=8)

    return _Lanes()(_ROWS, types.intp), generate


def _store(_: Any, array: Any, row: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, *arguments[:2]), align=8)

    return types.void(_ROWS, types.intp, _Lanes()), generate


def _define(function: Callable, instruction: str) -> None:
    @type_callable(function)
    def _type(_: Any) -> Callable:
        return lambda one, other: one if one == other == _Lanes() else None

    @lower_builtin(function, _Lanes, _Lanes)
    def _generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*arguments, flags=["contract"])


load: Any = intrinsic(_load)  # (array, row)
store: Any = intrinsic(_store)  # (array, row, lanes)
if vars(config)["DISABLE_JIT"]:  # kernels then run as Python, in which a row is an array
    load, store = functools.partial(np.take, axis=0), operator.setitem
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
