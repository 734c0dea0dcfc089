"""Workers compile in different orders, and must still compute the same bits."""

import ast
import json
import os
import subprocess
import sys

import numba
import pytest
from helpers import PRESETS, ROOT, box, fresh_command, solve, sphere

from ccray._api.compiling import SPECIMENS

PROGRAM = """
import sys, numba, numpy as np, ccray

@numba.njit(error_model="numpy", fastmath=sys.argv[1] == "fast")
def unrelated(x):
    return x**2

unrelated(1.0)
problem = ccray.problems.get("coupled:f9", 200)
print([problem(x) for x in np.random.default_rng(0).uniform(-5, 5, (300, 200))])
"""


def test_values_do_not_depend_on_what_was_compiled_before(tmp_path):
    plain, fast = (
        subprocess.check_output(
            [sys.executable, "-c", PROGRAM, first], env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / first)}
        )
        for first in ("plain", "fast")
    )
    assert plain == fast and plain.count(b",") == 299


def compiled_functions():
    for folder in ("ccray", "subsolvers", "problems"):
        for path in (ROOT / folder).rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_text())):
                decorators = set(map(ast.unparse, getattr(node, "decorator_list", [])))
                if decorators & {"kernel", "lean_kernel", "helper", "inline", "reduction"}:
                    yield node


def test_no_kernel_raises_to_a_whole_power():
    powers = [
        node
        for function in compiled_functions()
        for node in ast.walk(function)
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow)
    ]
    assert powers and not [ast.unparse(power) for power in powers if ast.unparse(power.right).isdigit()]


def test_what_is_compiled_ahead_is_what_a_run_calls():
    for method in ("coordinate", "l-bfgs"):
        solve(sphere, box(4), method=method, max_evals=100)
    for specimen in SPECIMENS.values():
        kernel, *arguments = specimen()
        assert kernel.signatures == [tuple(map(numba.typeof, arguments))]


@pytest.mark.slow
def test_a_cold_run_gives_the_same_bits_and_after_compile_nothing_is_left(tmp_path):
    (tmp_path / "model.py").write_text(
        "import ccray\nproblem = ccray.Problem(lambda x: abs(x - 0.3).max(), [(-1, 1)] * 9)"
    )
    line = "run", f"{tmp_path}/model.py:problem", "--max-evals", 5000, "--seed", 1, "--json"
    options = {"env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}}
    cold, warm = fresh_command(*line, **options), fresh_command(*line)
    assert "compiling" in cold.stderr and json.loads(cold.stdout)["fun"] == json.loads(warm.stdout)["fun"]
    assert fresh_command("compile", **options).returncode == 0
    for method in PRESETS:
        assert "compiling" not in fresh_command(*line, "--method", method, **options).stderr
