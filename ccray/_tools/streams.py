"""The commands' standard output."""

import io
import json
import os
import sys
from typing import Any, TextIO

_for_json: TextIO | None = None


def prepare(*, only_json: bool) -> None:
    """Output is UTF-8 in every locale, since files are read back as that.

    With `only_json`, all else goes to standard error: what a model prints, and what the programs that it starts do.
    """
    global _for_json
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    if only_json:
        sys.stdout.flush()
        _for_json, sys.stdout = os.fdopen(os.dup(1), "w"), sys.stderr
        os.dup2(2, 1)


def print_json(value: Any) -> None:
    print(json.dumps(value), file=_for_json, flush=True)
