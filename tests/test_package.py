"""What is installed, what is public, and which way imports point."""

import ast
import os
import shutil
import subprocess
import sys
import zipfile

import pytest
from helpers import ROOT

import ccray

# Imports point down this list.
LAYERS = ["_tools", "problems", "_api", "_storage", "_backends", "_engine", "_grouping", "subsolvers"]
LAYERS += ["_evaluation", "_model", "_numerics"]
DEPTH = {folder: depth for depth, folder in enumerate(LAYERS)}


def sources(folder):
    paths = list((ROOT / ("ccray" if folder.startswith("_") else "") / folder).rglob("*.py"))
    assert paths
    return [(path.name, ast.parse(path.read_text())) for path in paths]


def imports(folder):
    for name, tree in sources(folder):
        for node in ast.walk(tree):
            if isinstance(node, ast.Import):
                yield from ((name, alias.name.split(".")) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert not node.level
                yield from ((name, [*node.module.split("."), alias.name]) for alias in node.names)


def test_every_file_belongs_to_a_folder_with_a_job():
    found = {path.name for path in (ROOT / "ccray").iterdir()} - {"__pycache__"}
    assert found == {"__init__.py", "__main__.py", "py.typed", *DEPTH} - {"problems", "subsolvers"}


@pytest.mark.parametrize("folder", DEPTH)
def test_imports_point_down(folder):
    ours = [(name, parts[1]) for name, parts in imports(folder) if parts[0] == "ccray" and parts[1:]]
    if folder == "problems":  # it reads the organisers' files with the one reader of tables
        ours.remove(("_data.py", "_tools"))
    assert not [(name, other) for name, other in ours if DEPTH[other] < DEPTH[folder]]
    if folder not in ("_tools", "_backends", "_evaluation"):  # the last borrows its pickler
        assert not [name for name, parts in imports(folder) if parts[0] == "ray"]


@pytest.mark.parametrize("folder", ["_engine", "_grouping", "subsolvers"])
def test_the_search_has_no_clock_thread_or_io(folder):
    outside = {"time", "datetime", "threading", "concurrent", "os", "sys", "pathlib", "io", "logging", "random"}
    searching = [(name, parts) for name, parts in imports(folder) if name not in ("__init__.py", "_released_paths.py")]
    assert not [(name, parts) for name, parts in searching if parts[0] in outside]


@pytest.mark.parametrize("folder", DEPTH)
def test_only_the_problems_own_file_touches_its_private_parts(folder):
    nodes = [(name, node) for name, tree in sources(folder) for node in ast.walk(tree) if name != "problem.py"]
    assert not [name for name, node in nodes if getattr(node, "attr", None) in ("_definition", "_redefine")]


def test_state_is_typed_and_not_keyed_by_strings():
    trees = [tree for folder in DEPTH if folder != "problems" for _, tree in sources(folder)]
    keys = [node.slice for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Subscript)]
    assert sum(isinstance(getattr(key, "value", None), str) for key in keys) < 200


def test_the_public_names():
    functions = [
        "Prior",
        "decompose",
        "load",
        "minimize",
        "least_squares",
        "Optimizer",
        "Trial",
        "plot",
        "report",
        "scipy_method",
        "problems",
        "subsolvers",
        "InputError",
        "Problem",
        "Real",
        "Integer",
        "Choice",
    ]
    groupings = ["Grouping", "RAG", "RDG", "Static", "VIIC"]
    subsolvers = [
        "CMAES",
        "CoordinateSearch",
        "DE",
        "ECHTDE",
        "LBFGS",
        "MOS",
        "MTSLS1",
        "MVMOSH",
        "SaNSDE",
        "SolisWets",
    ]
    assert dir(ccray) == sorted(functions + groupings + subsolvers)
    assert all(getattr(ccray, name).__doc__ for name in dir(ccray))


def test_importing_and_help_load_nothing_heavy():
    script = "import sys, ccray, ccray._tools.app; assert not {'numpy', 'numba', 'ray', 'scipy'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder], cwd=ROOT, check=True)
    with zipfile.ZipFile(next(folder.glob("*.whl"))) as wheel:
        assert {name.split("/")[0] for name in wheel.namelist()} == {"ccray", f"ccray-{ccray.__version__}.dist-info"}
        wheel.extractall(folder)
    return folder


def test_a_users_type_checker_sees_real_types(installed, tmp_path):
    expected = {
        "result.fun": "float",
        "result.nfev": "int",
        "result.success": "bool",
        "result.x": "ndarray",
        "result.groups": "list",
        "ccray.load('run').message": "str",
        "ccray.decompose(problem).verified": "bool",
        "problem.lower": "ndarray",
        "ccray.RAG(groups=4).period": "int",
        "ccray.problems.get('chain')": "Problem",
        **{f"ccray.{name}": "def (" for name in dir(ccray) if name not in ("problems", "subsolvers")},
    }
    mistakes = ["ccray.minimize(problem, max_eval=5)", "ccray.DE(cr='high')", "ccray.minimise", "problem.dim = 3"]
    lines = ["import ccray", "problem = ccray.Problem(sum, [(0, 1)])", "result = ccray.minimize(problem, seed=1)"]
    (tmp_path / "user.py").write_text("\n".join([*lines, *(f"reveal_type({e})" for e in expected), *mistakes]))
    printed = subprocess.run(
        [sys.executable, "-m", "mypy", "--config-file", ROOT / "pyproject.toml", "user.py"],
        cwd=tmp_path,
        env=os.environ | {"MYPYPATH": str(installed)},
        capture_output=True,
        text=True,
    ).stdout.splitlines()
    revealed = [line.partition("Revealed type is ")[2] for line in printed if "Revealed" in line]
    assert [wanted for wanted, found in zip(expected.values(), revealed, strict=True) if wanted not in found] == []
    assert len([line for line in printed if line.startswith("user.py") and ": error:" in line]) == len(mistakes)


def test_the_wheel_works_outside_the_checkout(installed, tmp_path):
    shutil.copytree(installed / "ccray", tmp_path / "ccray")
    (tmp_path / "problems.py").write_text("raise SystemExit('the user has a module of this name')")
    script = "import ccray; print(ccray.problems.__file__, ccray.problems.get('cec2010:f1').dim, ccray.DE())"
    printed = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True
    ).stdout
    assert printed.startswith(f"{tmp_path}/ccray/problems/__init__.py 1000 DE(")
