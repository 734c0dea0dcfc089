"""Keeps each result of a long benchmark as it arrives, so that the benchmark goes on where it stopped."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any


class Stored:
    def __init__(self, path: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        self._path = path
        self._known = dict(map(json.loads, path.read_text().splitlines())) if path.exists() else {}

    def get(self, key: str, compute: Callable[..., Any], *arguments: Any) -> Any:
        if key not in self._known:
            self._known[key] = compute(*arguments)
            with self._path.open("a") as file:
                print(json.dumps([key, self._known[key]]), file=file)
        return self._known[key]
