"""Python operators that write LLVM vector instructions, for `lanes.lanewise`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from llvmlite import ir

LANES = 16

F32, F64 = ir.FloatType(), ir.DoubleType()
U32, U64 = ir.IntType(32), ir.IntType(64)

# Fused multiply-add only. The other fast-math flags assume no NaN or inf.
_CONTRACT = {"flags": ("contract",)}


def _vector(element: Any) -> Any:
    return ir.VectorType(element, LANES)


class Vec:
    """One value per lane. Integers are unsigned; comparisons give masks."""

    def __init__(self, builder: Any, value: Any, scalar: Any = None) -> None:
        self.builder = builder
        self.value = value
        self.scalar = scalar
        self.element = value.type.element
        self.is_float = self.element in (F32, F64)

    @classmethod
    def broadcast(cls, builder: Any, scalar: Any) -> Vec:
        """Put one scalar in every lane."""
        empty = ir.Constant(_vector(scalar.type), ir.Undefined)
        one = builder.insert_element(empty, scalar, U32(0))
        mask = ir.Constant(_vector(U32), None)
        return cls(builder, builder.shuffle_vector(one, empty, mask), scalar)

    def like(self, other: Vec | float | list[int]) -> Vec:
        """Give a Python constant this vector's type."""
        if isinstance(other, Vec):
            return other
        values = other if isinstance(other, list) else [other] * LANES
        cast = float if self.is_float else int
        return self._new(ir.Constant(self.value.type, [cast(v) for v in values]))

    def _new(self, value: Any) -> Vec:
        return Vec(self.builder, value)

    def _binary(self, name: str, other: Vec | float) -> Vec:
        operands = self.value, self.like(other).value
        if self.is_float:
            return self._new(getattr(self.builder, "f" + name)(*operands, **_CONTRACT))
        return self._new(getattr(self.builder, name)(*operands))

    def _compare(self, symbol: str, other: Vec | float) -> Vec:
        build = self.builder
        compare = build.fcmp_ordered if self.is_float else build.icmp_unsigned
        return self._new(compare(symbol, self.value, self.like(other).value))

    def __add__(self, other: Vec | float) -> Vec:
        return self._binary("add", other)

    def __sub__(self, other: Vec | float) -> Vec:
        return self._binary("sub", other)

    def __rsub__(self, other: float) -> Vec:
        return self.like(other) - self

    def __mul__(self, other: Vec | float) -> Vec:
        return self._binary("mul", other)

    def __truediv__(self, other: Vec | float) -> Vec:
        return self._binary("div", other)

    def __rtruediv__(self, other: float) -> Vec:
        return self.like(other) / self

    def __and__(self, other: Vec | int) -> Vec:
        return self._binary("and_", other)

    def __or__(self, other: Vec | int) -> Vec:
        return self._binary("or_", other)

    def __invert__(self) -> Vec:
        return self._new(self.builder.not_(self.value))

    def __xor__(self, other: Vec | int) -> Vec:
        return self._binary("xor", other)

    def __lshift__(self, other: Vec | int) -> Vec:
        return self._binary("shl", other)

    def __rshift__(self, other: Vec | int) -> Vec:
        return self._binary("lshr", other)

    def __lt__(self, other: Vec | float) -> Vec:
        return self._compare("<", other)

    def __gt__(self, other: Vec | float) -> Vec:
        return self._compare(">", other)

    def equals(self, other: Vec | float) -> Vec:
        """Mark the lanes that hold the same value."""
        return self._compare("==", other)

    __radd__ = __add__
    __rmul__ = __mul__

    def where(self, yes: Vec, no: Vec | float) -> Vec:
        """Choose lane by lane, by this mask."""
        return self._new(self.builder.select(self.value, yes.value, yes.like(no).value))

    def any(self) -> Any:
        """Reduce this mask to one scalar truth value."""
        bits = self.builder.bitcast(self.value, ir.IntType(LANES))
        return self.builder.icmp_unsigned("!=", bits, bits.type(0))

    def to(self, element: Any) -> Vec:
        """Convert the values to another type."""
        if element == self.element:
            return self
        if element not in (F32, F64):
            wider = not self.is_float and element.width > self.element.width
            name = "fptosi" if self.is_float else "zext" if wider else "trunc"
        elif self.is_float:
            name = "fpext" if element == F64 else "fptrunc"
        else:
            name = "uitofp"
        return self._new(getattr(self.builder, name)(self.value, _vector(element)))

    def view(self, element: Any) -> Vec:
        """Read the same bits as another type."""
        return self._new(self.builder.bitcast(self.value, _vector(element)))

    def _intrinsic(self, name: str) -> Vec:
        name = f"llvm.{name}.v{LANES}{self.element.intrinsic_name}"
        signature = ir.FunctionType(self.value.type, [self.value.type])
        module = self.builder.module
        function = module.globals.get(name) or ir.Function(module, signature, name)
        return self._new(self.builder.call(function, [self.value]))

    def sqrt(self) -> Vec:
        """Take square roots."""
        return self._intrinsic("sqrt")

    def count_ones(self) -> Vec:
        """Count the set bits."""
        return self._intrinsic("ctpop")

    def polynomial(self, coefficients: Sequence[float]) -> Vec:
        """Evaluate by Estrin's scheme, whose chain is short; constant term first."""
        terms, power = [self.like(c) for c in coefficients], self
        while len(terms) > 1:
            pairs = zip(terms[0::2], terms[1::2], strict=False)
            unpaired = terms[-1:] if len(terms) % 2 else []
            terms = [low + high * power for low, high in pairs] + unpaired
            power = power * power
        return terms[0]


class Array:
    """A C-contiguous array. A full index reads one number; one short, the lanes."""

    def __init__(self, builder: Any, data: Any, shape: list[Any], element: Any) -> None:
        self.builder, self._data, self._shape = builder, data, shape
        self.element = element
        self.ndim = len(shape)

    def _address(self, index: Sequence[Any]) -> Any:
        build, flat = self.builder, U64(0)
        for axis, size in enumerate(self._shape):
            flat = build.mul(flat, size if axis < len(index) else U64(LANES))
            if axis < len(index):
                flat = build.add(flat, index[axis])
        pointer = build.gep(self._data, [flat])
        if len(index) == self.ndim:
            return pointer
        return build.bitcast(pointer, _vector(self.element).as_pointer())

    def __getitem__(self, index: tuple[Vec, ...]) -> Vec:
        value = self.builder.load(self._address([i.scalar for i in index]), align=4)
        if len(index) == self.ndim:
            return Vec.broadcast(self.builder, value)
        return Vec(self.builder, value)

    def last_axis(self, index: Sequence[Any], size: int) -> Any:
        """Point to the whole last axis, of `size` numbers, as one vector."""
        build, flat = self.builder, index[0]
        for extent, position in zip(self._shape[1:], index[1:], strict=False):
            flat = build.add(build.mul(flat, extent), position)
        pointer = build.gep(self._data, [build.mul(flat, U64(size))])
        return build.bitcast(pointer, ir.VectorType(self.element, size).as_pointer())

    def __setitem__(self, index: tuple[Vec, ...], lanes: Vec) -> None:
        address = self._address([i.scalar for i in index])
        self.builder.store(lanes.to(self.element).value, address, align=4)
