"""Raw addresses in compiled code.

Subsolver kernels, the gate and the user's objective meet only through addresses. None is compiled into
another, so each is compiled once and cached whatever it is later combined with.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import infer_getattr, intrinsic, lower_getattr_generic, models, register_model

from ccray._numerics.jit import inline, kernel, numba_internals
from ccray._numerics.types import Array

with numba_internals():
    from numba.core import cgutils
    from numba.core.typing.templates import AttributeTemplate
    from numba.np.arrayobj import populate_array

_WORD = ir.IntType(64)


@intrinsic
def call(_: Any, address: Any, arguments: Any) -> Any:
    """Calls the C function `int64 f(int64, ...)` at an address with a tuple of integers."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        words = [
            context.cast(builder, builder.extract_value(values[1], i), kind, types.int64)
            for i, kind in enumerate(arguments)
        ]
        pointer = ir.FunctionType(_WORD, [_WORD] * len(words)).as_pointer()
        return builder.call(builder.inttoptr(values[0], pointer), words)

    return types.int64(types.int64, arguments), generate


def vector_at(context: Any, builder: Any, element: Any, address: Any, count: Any) -> Any:
    """Code for an array of eight-byte numbers over memory that it does not own."""
    array = context.make_array(element[::1])(context, builder)
    data = builder.inttoptr(address, context.get_value_type(element).as_pointer())
    populate_array(array, data=data, shape=[count], strides=[_WORD(8)], itemsize=_WORD(8), meminfo=None)
    return array._getvalue()


def _viewer(element: Any) -> Any:
    @intrinsic
    def view(_: Any, address: Any, count: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return vector_at(context, builder, element, *values)

        return element[::1](types.int64, types.int64), generate

    return view


reals_at, integers_at = _viewer(types.float64), _viewer(types.int64)


@inline
def address_of(array: Array) -> int:
    return np.int64(array.ctypes.data)  # type: ignore[return-value]


@intrinsic
def _store(_: Any, address: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[1], builder.inttoptr(values[0], values[1].type.as_pointer()))
        return context.get_dummy_value()

    return types.none(types.int64, value), generate


def _pin(address: int, value: Any) -> None:
    _store(address, value)


_pin_cached = kernel(_pin)
_pin_any = numba.njit(_pin)


class Pinned:
    """A value laid out in memory as Numba holds it, for a `loader` of its type to read back.

    Arrays inside stay shared with Python. Only the types that ccray itself pins are cached on disk: a user's
    types would race for the same cache index from many processes.
    """

    def __init__(self, value: Any, *, cache: bool = False) -> None:
        from numba.core.registry import cpu_target

        context = cpu_target.target_context
        self._value = value
        self._memory = np.zeros(context.get_abi_sizeof(context.get_value_type(numba.typeof(value))) // 8 + 1)
        self.address: int = self._memory.ctypes.data
        (_pin_cached if cache else _pin_any)(self.address, value)


def load_pinned(context: Any, builder: Any, kind: Any, address: Any) -> Any:
    """Code that reads a pinned value. Its arrays are borrowed: the `Pinned` keeps them alive."""
    value = builder.load(builder.inttoptr(address, context.get_value_type(kind).as_pointer()))
    return _borrowed(context, builder, kind, value)


def _borrowed(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, types.Array):
        array = context.make_array(kind)(context, builder, value)
        array.meminfo = array.meminfo.type(None)
        return array._getvalue()
    if isinstance(kind, types.BaseTuple):
        for i, member in enumerate(kind):
            item = _borrowed(context, builder, member, builder.extract_value(value, i))
            value = builder.insert_value(value, item, i)
    return value


class _PinnedTuple(types.Type):
    """The address of a pinned named tuple. Passing the tuple itself would take an argument for every word in it,
    which is slow to compile."""

    def __init__(self, kind: Any) -> None:
        self.kind = kind
        super().__init__(f"Pinned{kind.instance_class.__name__}")


@register_model(_PinnedTuple)
class _PinnedModel(models.PrimitiveModel):
    def __init__(self, manager: Any, pinned: _PinnedTuple) -> None:
        super().__init__(manager, pinned, manager.lookup(pinned.kind).get_value_type().as_pointer())


@infer_getattr
class _PinnedFields(AttributeTemplate):
    key = _PinnedTuple

    def generic_resolve(self, pinned: _PinnedTuple, name: str) -> Any:
        return pinned.kind[pinned.kind.fields.index(name)]


@lower_getattr_generic(_PinnedTuple)
def _load_field(context: Any, builder: Any, pinned: _PinnedTuple, pointer: Any, name: str) -> Any:
    place = pinned.kind.fields.index(name)
    value = builder.load(cgutils.gep_inbounds(builder, pointer, 0, place))
    value.set_metadata("invariant.load", builder.module.add_metadata([]))  # so that loops need not read it again
    return _borrowed(context, builder, pinned.kind[place], value)


def loader(kind: Any) -> Any:
    """A compiled `load(address)` for pinned named tuples of one Numba type. Its result has their fields."""
    pinned = _PinnedTuple(kind)

    @intrinsic
    def load(_: Any, address: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return builder.inttoptr(values[0], context.get_value_type(pinned))

        return pinned(types.int64), generate

    return load


def fields_view(record: Array) -> Any:
    """A one-record array's fields as attributes, which are many times quicker to reach than NumPy's."""
    return np.ctypeslib.as_ctypes_type(record.dtype).from_buffer(record.view(np.uint8).data)
