"""Carries problems and exceptions to other processes."""

import importlib
import io
import pickle
import sys
import traceback
from typing import Any

from ccray._model.errors import InputError


def dumps(value: Any, what: str = "The problem") -> bytes:
    from numba.extending import is_jitted
    from ray import cloudpickle

    class Pickler(cloudpickle.CloudPickler):
        last: Any = None

        def reducer_override(self, item: Any) -> Any:
            self.last = item
            # By name, a compiled function keeps its disk cache; by value it is compiled again.
            if is_jitted(item) and _is_importable(item):
                return _import_name, (item.__module__, item.__qualname__)
            return super().reducer_override(item)

    buffer = io.BytesIO()
    pickler = Pickler(buffer)
    try:
        pickler.dump(value)
    except Exception as error:
        raise InputError(
            f"{what} cannot be sent to another process, because it holds {pickler.last!r} ({error}). "
            "Create that object inside the function, or use workers=1 and no eval_timeout."
        ) from None
    return buffer.getvalue()


loads = pickle.loads


def _is_importable(item: Any) -> bool:
    module = sys.modules.get(item.__module__)
    return item.__module__ != "__main__" and getattr(module, item.__qualname__, None) is item


def _import_name(module: str, name: str) -> Any:
    return getattr(importlib.import_module(module), name)


class RemoteTraceback(Exception):
    """The traceback of an exception that was raised in another process."""


class CarriedError:
    """Pickles as the exception that it holds, with the traceback as that exception's cause."""

    def __init__(self, error: BaseException) -> None:
        self._error = error

    def __reduce__(self) -> tuple[Any, ...]:
        error = self._error
        cause = error.__cause__
        text = str(cause) if isinstance(cause, RemoteTraceback) else "\n" + "".join(traceback.format_exception(error))
        attributes = {name: value for name, value in vars(error).items() if _survives(value)}
        # Many exceptions take other arguments than those that they store, or hold what cannot be pickled.
        if _survives(error) and str(pickle.loads(dumps(error))) == str(error):
            return _restore, (dumps(error), text)
        arguments = error.args if _survives(error.args) else (str(error),)
        kind = next(kind for kind in type(error).__mro__ if _survives(kind))
        return _rebuild, (dumps((kind, arguments, attributes)), text)


def _survives(value: Any) -> bool:
    try:
        pickle.loads(dumps(value))
    except Exception:
        return False
    return True


def _restore(payload: bytes, text: str) -> BaseException:
    error = pickle.loads(payload)
    error.__cause__ = RemoteTraceback(text)
    return error


def _rebuild(payload: bytes, text: str) -> BaseException:
    kind, arguments, attributes = pickle.loads(payload)
    error = kind.__new__(kind)
    error.args, error.__cause__ = arguments, RemoteTraceback(text)
    vars(error).update(attributes)
    return error
