"""A SIMD value for Numba, and functions on it.

A `lanewise` function runs once, while its caller compiles, and leaves straight-line
vector code behind. The loops are thus vectorised by construction, on any processor,
and Numba has one call to type where it would have had hundreds of operations.
"""

import inspect
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

from .vector import F32, F64, LANES, U32, U64, Array, Vec

__all__ = ["LANES", "aligned", "at", "broadcast", "lanewise", "load", "store"]

_Function = TypeVar("_Function", bound=Callable[..., Any])
_DTYPES = {F32: types.float32, F64: types.float64, U32: types.uint32, U64: types.uint64}
# Numba would pack ``*args`` into a tuple, so each function seems to have optional ones.
_ANY_ARGUMENTS = inspect.signature(
    lambda a, b=0, c=0, d=0, e=0, f=0, g=0, h=0, i=0: None
)


class _LanesType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Lanes({dtype})")


def _element(kind: Any) -> Any:
    """Give the LLVM type of a number, or of the numbers in an array or in lanes."""
    kind = getattr(kind, "dtype", kind)
    if isinstance(kind, types.Float):
        return F32 if kind.bitwidth == 32 else F64
    return ir.IntType(getattr(kind, "bitwidth", 1))


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _LanesType) -> None:
        super().__init__(manager, lanes, ir.VectorType(_element(lanes), LANES))


def _wrap(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """Give a lanewise function's argument. Without a `context`, it is a stand-in."""
    if isinstance(kind, types.NoneType):
        return None
    element = _element(kind)
    if not isinstance(kind, types.Array):
        if context and isinstance(kind, _LanesType):
            return Vec(builder, value)
        return Vec.broadcast(builder, value if context else element(None))
    if kind.layout != "C":
        raise TypeError("Kernels take C-contiguous arrays.")
    if not context:
        return Array(builder, element.as_pointer()(None), [U64(0)] * kind.ndim, element)
    array = context.make_array(kind)(context, builder, value)
    shape = [builder.extract_value(array.shape, j) for j in range(kind.ndim)]
    return Array(builder, array.data, shape, element)


def _register(
    function: Any, patterns: list[tuple[Any, ...]], as_operator: bool
) -> None:
    def result_type(*kinds: Any) -> Any:
        """Find it by a dry run into a throwaway module."""
        if as_operator and not isinstance(kinds[0], _LanesType):
            return None
        dummy = ir.Function(ir.Module(), ir.FunctionType(ir.VoidType(), []), "dry_run")
        builder = ir.IRBuilder(dummy.append_basic_block())
        kinds = tuple(map(types.unliteral, kinds))
        result = function(*(_wrap(None, builder, kind, None) for kind in kinds))
        if isinstance(result, Vec):
            return _LanesType(_DTYPES[result.element])(*kinds)
        if isinstance(result, tuple):  # Of lanes of one type.
            own = _LanesType(_DTYPES[result[0].element])
            return types.UniTuple(own, len(result))(*kinds)
        return (types.none if result is None else types.boolean)(*kinds)

    def lower(context: Any, builder: Any, call: Any, values: Any) -> Any:
        pairs = zip(call.args, values, strict=True)
        result = function(*(_wrap(context, builder, *pair) for pair in pairs))
        if isinstance(result, Vec):
            return result.value
        if isinstance(result, tuple):
            return context.make_tuple(
                builder, call.return_type, [v.value for v in result]
            )
        return context.get_dummy_value() if result is None else result

    result_type.__signature__ = _ANY_ARGUMENTS  # type: ignore[attr-defined]
    type_callable(function)(lambda context: result_type)
    for pattern in patterns:
        lower_builtin(function, *pattern)(lower)


def lanewise(function: _Function) -> Callable[..., Any]:
    """Make a function of `Vec` and `Array` callable from kernels.

    Scalars arrive broadcast, and None as None, so ``if x is None`` costs nothing.
    """
    _register(function, [(types.VarArg(types.Any),)], as_operator=False)
    return function


for _name in ("add", "iadd", "sub", "isub", "mul", "imul", "truediv"):
    _register(
        getattr(operator, _name),
        [(_LanesType, _LanesType), (_LanesType, types.Float)],
        as_operator=True,
    )


@lanewise
def broadcast(scalar: Vec) -> Vec:
    """Put one number in every lane."""
    return scalar


@lanewise
def load(array: Array, *index: Vec) -> Vec:
    """Read ``array[*index, :]``."""
    return array[index]


@lanewise
def store(lanes: Vec, array: Array, *index: Vec) -> None:
    """Write ``array[*index, :]``."""
    array[index] = lanes


@lanewise
def at(parameter: Array, group: Vec, row: Vec) -> Vec:
    """Read a parameter that is given by row, by replicate, or by both."""
    if parameter.ndim == 2:
        return parameter[group,]
    return parameter[row,] if parameter.ndim == 1 else parameter[group, row]


def aligned(shape: tuple[int, ...], dtype: type = np.float64) -> np.ndarray:
    """Allocate on a cache line: a vector that straddles two costs double."""
    size = np.dtype(dtype).itemsize
    for extent in shape:
        size *= extent
    raw = np.empty(size + 64, np.uint8)
    start = -raw.__array_interface__["data"][0] % 64
    return raw[start : start + size].view(dtype).reshape(shape)
