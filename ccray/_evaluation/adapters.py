"""Calls a user's `@njit` function from the compiled gate.

An adapter is a C function `status(k, x, call, out)`. It is compiled once per signature and process, and
reaches the function by address: the very machine code that a call from Python runs, so the two agree to
the bit, and an exception arrives as a status.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, Literal

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.errors import NumbaError
from numba.extending import intrinsic, is_jitted

from ccray._numerics.jit import c_function
from ccray._numerics.native import Pinned, load_pinned, vector_at

# What precedes the user's arguments: (x), (rows), (k, x) or (x, total). The last two may not write to x.
Form = Literal["point", "batch", "term", "outer"]
_POINT = types.Array(types.float64, 1, "C")
_SHARED_POINT = _POINT.copy(readonly=True)
_LEADING = {
    "point": (_POINT,),
    "batch": (_POINT.copy(ndim=2),),
    "term": (types.int64, _SHARED_POINT),
    "outer": (_SHARED_POINT, types.float64),
}


class CompiledCall:
    """`adapter(k, x, data, out)` writes `size` numbers to `out` and returns 0, or else 1."""

    def __init__(self, compiled: Any, form: Form, args: tuple[Any, ...], dim: int, size: int) -> None:
        target = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
        self._compiled = compiled
        self._pinned = Pinned((target, dim, size, args))
        self.adapter: int = _adapter(form, compiled.signature, numba.typeof(args)).address
        self.data = self._pinned.address


def compile_for(function: Any, form: Form, args: tuple[Any, ...]) -> Any:
    """The version of an `@njit` function that a call from Python would run; None if there is none."""
    if not is_jitted(function):
        return None
    try:
        given = (*_LEADING[form], *numba.typeof(args))
        parameters = list(inspect.signature(function.py_func).parameters.values())
        given += tuple(types.Omitted(parameter.default) for parameter in parameters[len(given) :])
        if function._can_compile:
            function.compile(given)
        return function.get_compile_result(function.typingctx.resolve_function_type(numba.typeof(function), given, {}))
    except (NumbaError, TypeError, ValueError, KeyError, AttributeError, RuntimeError):
        return None


def compile_call(
    function: Callable[..., Any], form: Form, args: tuple[Any, ...], dim: int, size: int
) -> CompiledCall | None:
    """None where the function has to be called from Python, which also reports any error in it."""
    compiled = compile_for(function, form, args) if all(map(_can_pin, args)) else None
    if compiled is None or compiled.objectmode or not _is_numeric(compiled.signature.return_type):
        return None
    try:
        return CompiledCall(compiled, form, args, dim, size)
    except (AttributeError, TypeError, NumbaError):  # another Numba may call its functions otherwise
        return None


def _can_pin(value: Any) -> bool:
    """Python lists and sets are copied on each entry to compiled code, so they have no lasting address."""
    if isinstance(value, tuple):
        return all(map(_can_pin, value))
    if isinstance(value, np.ndarray | np.number | int | float | complex | np.bool_):
        return True
    return hasattr(value, "_numba_type_") and not is_jitted(value)


def _is_numeric(kind: Any) -> bool:
    if isinstance(kind, types.BaseTuple):
        return all(map(_is_numeric, kind))
    if isinstance(kind, types.Array | types.List):
        kind = kind.dtype
    return isinstance(kind, types.Float | types.Integer | types.Boolean)


def _flatten(context: Any, builder: Any, kind: Any, value: Any, out: Any, at: Any) -> Any:
    """Code that writes a returned value to `out` from `at`, as far as there is room, and counts on."""
    if isinstance(kind, types.BaseTuple):
        for i, member in enumerate(kind):
            at = _flatten(context, builder, member, builder.extract_value(value, i), out, at)
        return at
    if isinstance(kind, types.Array | types.List):
        writer = _write_array if isinstance(kind, types.Array) else _write_list
        return context.compile_internal(builder, writer, types.int64(kind, _POINT, types.int64), [value, out, at])
    array = context.make_array(_POINT)(context, builder, out)
    with builder.if_then(builder.icmp_signed("<", at, array.nitems), likely=True):
        builder.store(context.cast(builder, value, kind, types.float64), builder.gep(array.data, [at]))
    return builder.add(at, at.type(1))


def _write_list(values: Any, out: Any, at: int) -> int:
    for value in values:
        if at < out.size:
            out[at] = value
        at += 1
    return at


def _write_array(values: Any, out: Any, at: int) -> int:
    for value in values.flat:
        if at < out.size:
            out[at] = value
        at += 1
    return at


@functools.cache
def _adapter(form: Form, signature: Any, args_type: Any) -> Any:
    pinned_type = types.BaseTuple.from_types([types.int64, types.int64, types.int64, args_type])
    returned = signature.return_type

    @intrinsic
    def invoke(_: Any, k: Any, x: Any, data: Any, out: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            pinned = load_pinned(context, builder, pinned_type, values[2])
            target, dim, size, args = (builder.extract_value(pinned, i) for i in range(4))
            reals = context.get_value_type(types.float64).as_pointer()
            point = vector_at(context, builder, types.float64, values[1], dim)
            if form == "outer":
                arguments = [point, builder.load(builder.inttoptr(values[3], reals))]
            else:
                arguments = [values[0], point] if form == "term" else [point]
            arguments += [builder.extract_value(args, i) for i in range(len(args_type))]
            given = (*_LEADING[form], *args_type)
            arguments = [
                context.cast(builder, *triple) for triple in zip(arguments, given, signature.args, strict=False)
            ]
            arguments += [None] * (len(signature.args) - len(given))
            pointer = context.call_conv.get_function_type(returned, signature.args).as_pointer()
            status, result = context.call_conv.call_function(
                builder, builder.inttoptr(target, pointer), returned, signature.args, arguments
            )
            failed = cgutils.alloca_once_value(builder, context.get_constant(types.int64, 1))
            with builder.if_then(builder.not_(status.is_error), likely=True):
                room = vector_at(context, builder, types.float64, values[3], size)
                count = _flatten(context, builder, returned, result, room, size.type(0))
                context.nrt.decref(builder, returned, result)
                builder.store(builder.zext(builder.icmp_signed("!=", count, size), count.type), failed)
            return builder.load(failed)

        return types.int64(types.int64, types.int64, types.int64, types.int64), generate

    def adapter(k: int, x: int, data: int, out: int) -> int:
        return invoke(k, x, data, out)

    return c_function(adapter, cache=False)
