import re
import subprocess
import sys

import numpy as np
import pytest
from helpers import ROOT, command
from scipy import optimize

import ccray

LIMITS = {
    "plain_function.py": 1e-8,
    "compiled_function.py": 1e-8,
    "cost_by_site.py": 47_283,  # L-BFGS-B ends at the same value
    "declared_terms.py": 1e-8,
    "ask_and_tell.py": 1e-8,
    "external_simulator.py": 1.0001 * 181_553.2,  # by Lagrange's rule, diameters go as flow ** (4 / 13)
    "own_subsolver.py": 1e-4,
    "own_grouping.py": 1e-4,
    "calibration.py": 24 + 2 * 48**0.5,  # two deviations over the mean of chi-squared, for 24 measurements
    "pipe_network.py": 1.02 * 728_860,  # the optimum, by scipy's milp
    "inventory.py": 530,  # the textbook's rule costs 572
    "controller.py": 0.6,  # from 0.81; the local minimum is near 0.5, and the best near 0.15
    "dispatch.py": 1.05 * 1_002_056,
}


def python(*arguments, cwd):
    return subprocess.run([sys.executable, *arguments], cwd=cwd, capture_output=True, text=True, check=True).stdout


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.name)
def test_example(path, tmp_path):
    printed = python(path, *(["1", "3e5"] if path.name == "dispatch.py" else []), cwd=tmp_path)
    assert float(re.match(r"best value ([^ ,]+)", printed)[1]) <= LIMITS[path.name]
    assert "False" not in printed and " 0 failed" not in printed


def test_cluster_job(tmp_path):
    job = ROOT / "examples/cluster_job/model.py"
    finished = command("run", f"{job}:problem", "--workers", 2, "--max-evals", 30_000, "--output", "run", cwd=tmp_path)
    assert finished.returncode == 0, finished.stderr
    assert ccray.load(tmp_path / "run").fun < -230


def test_the_readmes_example(tmp_path):
    code = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    success, value = python("-c", code, cwd=tmp_path).split()[:2]
    model = {}
    exec(code.partition("variables =")[0], model)
    best = optimize.minimize(
        lambda x: x[:50] @ x[50:],  # the mass, unrounded and in units of 785 kg
        np.repeat([0.04, 0.6], 50),
        bounds=[(0.01, 0.1)] * 50 + [(0.05, 1)] * 50,
        constraints={"type": "ineq", "fun": lambda x: -model["beam"]({"width": x[:50], "height": x[50:]})[1]},
        options={"maxiter": 500, "ftol": 1e-10},
    )
    assert best.success and success == "True" and float(value) == pytest.approx(785 * best.fun, rel=1e-4)
