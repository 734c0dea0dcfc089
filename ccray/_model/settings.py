"""The base of every grouping's and subsolver's settings object."""

import dataclasses
import math
from typing import Any, Self

from ccray._model.errors import number_in, unknown, whole_number


class Settings:
    """Mixed into frozen dataclasses: suggests a spelling for unknown fields and checks ranges."""

    def __new__(cls, *args: Any, **fields: Any) -> Self:
        if dataclasses.is_dataclass(cls):
            known = [field.name for field in dataclasses.fields(cls)]
            if strangers := fields.keys() - known:
                raise unknown(f"{cls.__name__} setting", strangers.pop(), known)
        return super().__new__(cls)

    def _whole(self, *names: str, least: int = 1) -> None:
        for name in names:
            if getattr(self, name) is not None or self._default(name) is not None:
                value = whole_number(f"{type(self).__name__}.{name}", getattr(self, name), least)
                object.__setattr__(self, name, value)

    def _real(self, *names: str, low: float = 0, high: float = math.inf, above: bool = False) -> None:
        for name in names:
            value = number_in(f"{type(self).__name__}.{name}", getattr(self, name), low, high, above=above)
            object.__setattr__(self, name, value)

    def _one_of(self, name: str, *choices: str) -> None:
        if getattr(self, name) not in choices:
            raise unknown(f"{type(self).__name__}.{name}", getattr(self, name), choices)

    def _default(self, name: str) -> Any:
        return getattr(type(self), name, None)
