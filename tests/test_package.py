"""What is installed, what is public, and which way imports point."""

import re
import subprocess
import sys
import zipfile

import pytest
from helpers import ROOT

import ccray


def imports(folder):
    for path in (ROOT / folder).rglob("*.py"):
        for name in re.findall(r"^\s*(?:from|import) ([\w.]+)", path.read_text(), re.MULTILINE):
            yield str(path.relative_to(ROOT)), name


@pytest.mark.parametrize(
    ("folder", "forbidden"),
    [
        ("subsolvers", r"ray|ccray\.(?!subsolvers|_numerics|_types|_errors|_settings)"),
        ("problems", r"ray|ccray\.(_coordinator|_actors|_evaluation|subsolvers)"),
        ("ccray/_coordinator", r"ray|ccray\._actors"),
        ("ccray", r"ccray\.problems"),
    ],
)
def test_imports_point_one_way(folder, forbidden):
    found = list(imports(folder))
    assert found and not [(path, name) for path, name in found if re.match(forbidden, name) and "_cli" not in path]


def test_the_public_names():
    functions = [
        "decompose",
        "load",
        "minimize",
        "plot",
        "scipy_method",
        "problems",
        "subsolvers",
        "InputError",
        "Problem",
    ]
    groupings = ["RAG", "RDG", "Static", "VIIC"]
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
    script = "import sys, ccray, ccray._cli.app; assert not {'numpy', 'numba', 'ray', 'scipy'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)


def test_the_wheel_installs_one_name_and_works_outside_the_checkout(tmp_path):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {name.split("/")[0] for name in wheel.namelist()} == {"ccray", f"ccray-{ccray.__version__}.dist-info"}
        wheel.extractall(tmp_path)
    (tmp_path / "problems.py").write_text("raise SystemExit('the user has a module of this name')")
    script = "import ccray; print(ccray.problems.__file__, ccray.problems.get('cec2010:f1').dim, ccray.DE())"
    printed = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True
    ).stdout
    assert printed.startswith(f"{tmp_path}/ccray/problems/__init__.py 1000 DE(")
