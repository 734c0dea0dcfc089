"""Scaffolding: digests of whole runs, which hold a rebuild to the release's bits on one kind of processor.

`python tests/recordings.py` prints them.
"""

import hashlib
import json

import numpy as np
from released_folders import cases, valley

import ccray


def runs():
    for name, arguments in cases().items():
        yield name, arguments | {"fun": valley, "max_evals": 20_000}
    get = ccray.problems.get
    larger = [
        ("cec2013:f4", 200),
        ("cec2013:f8", 300),
        ("cec2013:f12", 400),
        ("cec2013:f15", 250),
        ("cec2010:f10", 100),
    ]
    larger += [("coupled:f9", 240), ("chain", 250), ("dispatch", 240), ("bearing", 400), ("cec2010c:f5", 10)]
    for name, dim in larger:
        for method in ("auto", "decc-rag", "decc-viic", "mos"):
            budget = 3e5 if method == "auto" else 3e4
            yield f"{name}-{method}", {"fun": get(name, dim), "method": method, "max_evals": budget, "seed": 2}
    regrouping = {"method": "decc-rag", "grouping": ccray.RAG(period=5000), "max_evals": 4e4, "seed": 3}
    yield "regrouping", {"fun": get("cec2013:f8", 100), **regrouping}
    yield "target", {"fun": get("cec2013:f7", 100), "target": 1e-3, "seed": 3}


def digest(arguments):
    result = ccray.minimize(**arguments | {"workers": 1})
    parts = result.x.tobytes(), repr(result.history.to_pylist()).encode(), np.concatenate(result.groups).tobytes()
    return f"{result.fun!r} {hashlib.sha256(b''.join(parts)).hexdigest()[:16]}"


if __name__ == "__main__":
    print(json.dumps({name: digest(arguments) for name, arguments in runs()}, indent=1))
