import json
import os
import pty
import subprocess
import sys
import types

import numpy as np
import pytest
from helpers import box, command, solve, sphere

import ccray
from ccray._tools import variable_files

MODEL = """
import ccray
from helper import cost
def problem():
    print("chatter")
    return ccray.Problem(cost, [(-1, 1)] * 3, name="[bold]$x_{$")
def broken(x):
    return 1 / 0
"""


@pytest.fixture
def model(tmp_path):
    (tmp_path / "problems.py").write_text(MODEL)
    (tmp_path / "helper.py").write_text("def cost(x):\n    return float(((x - 0.1) ** 2).sum())\n")
    return tmp_path / "problems.py"


def test_run_show_resume_and_start_from_a_run(model, tmp_path):
    first = command(
        "run",
        f"{model}:problem",
        "--method",
        "de",
        "--max-evals",
        "3e2",
        "-o",
        "a",
        "--json",
        "--progress",
        cwd=tmp_path,
    )
    result, stored = json.loads(first.stdout), ccray.load(tmp_path / "a")
    assert first.returncode == 0 and result["nfev"] == 300 and result["x"] == stored.x.tolist()
    assert "300/300 evals" in first.stderr and "\x1b" not in first.stderr
    assert "[bold]$x_{$" in command("show", tmp_path / "a").stdout
    (tmp_path / "x.csv").write_text(command("show", tmp_path / "a", "--x").stdout)
    for start in ("x.csv", "a"):
        assert variable_files.read_point(tmp_path / start, 3).tolist() == result["x"]
    again = command("run", f"{model}:problem", "--x0", tmp_path / "x.csv", "--max-evals", 1, "--json")
    assert json.loads(again.stdout)["fun"] == result["fun"]
    assert json.loads(command("resume", tmp_path / "a", "--max-evals", 2000, "--json").stdout)["fun"] < result["fun"]
    assert command("plot", tmp_path / "a", "-o", tmp_path / "a.png").returncode == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "cec2010:f1", "--method", "decc-reg"], "Did you mean 'decc-rag'"),
        (["run", "cec210:f1"], "Did you mean 'cec2010'"),
        (["run", "cec2010:f1", "--max-eval", "5"], "--max-evals"),
        (["run", "cec2010:f1", "--max-evals", "many"], "--max-evals"),
        (["run", "missing.py:f"], "no file"),
        (["run", "problems.py:problm"], "Did you mean 'problem'"),
        (["run", "problems.py:broken"], "--bounds"),
        (["show", "."], "not a run folder"),
    ],
)
def test_a_mistake_gets_one_line(arguments, message, model):
    finished = command(*arguments, cwd=model.parent)
    assert finished.returncode == 2 and not finished.stdout
    assert message in finished.stderr and finished.stderr.count("\n") == 1


def test_an_error_in_the_model_shows_the_users_traceback(model, tmp_path):
    (tmp_path / "bounds.csv").write_text("0,1\n0,1\n0,1\n")
    finished = command("run", "problems.py:broken", "--bounds", "bounds.csv", cwd=tmp_path)
    assert finished.returncode == 1 and "ZeroDivisionError" in finished.stderr and "[0.5, 0.5, 0.5]" in finished.stderr
    assert finished.stderr.count('File "') == 1


def test_list_and_decompose():
    assert "cec2013:f1..f15" in command("list").stdout
    found = json.loads(command("decompose", "cec2013:f4", "--dim", 100, "--json").stdout)
    assert len(found["separable"]) == 70 and "not the official" in found["problem"]


@pytest.mark.parametrize(
    "text",
    [
        "1.5\n-2\n0.00025\n",
        "1.5,-2,2.5e-4",
        "x\r\n1,5\r\n\u22122\r\n2,5E-04\r\n\r\n",
        "\ufeffStart, from Monday\n\nname;value\na;1,5\nb;-2\nc;0,00025\n;\n",
        ",x\n0,1.5\n1,-2\n2,0.00025\n",
        '# note\n"1.5"\t"-2"\t"0.00025"\t\n',
        " 1.5  -2  0.00025",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_points_as_people_save_them(text, encoding, tmp_path):
    (tmp_path / "x.csv").write_bytes(text.encode(encoding))
    assert variable_files.read_point(tmp_path / "x.csv", 3).tolist() == [1.5, -2, 0.00025]


@pytest.mark.parametrize(
    "text", ["low,high\n0,1.5\n-2,3\n4,5", "max;min\n1,5;0\n3;-2\n5;4", "0 -2 4\n1.5 3 5", "a,0,1.5\nb,-2,3\nc,4,5"]
)
def test_bounds_as_people_save_them(text, tmp_path):
    (tmp_path / "b.csv").write_text(text)
    np.save(tmp_path / "b.npy", variable_files.read_bounds(tmp_path / "b.csv").bounds)
    assert variable_files.read_bounds(tmp_path / "b.npy").bounds.tolist() == [[0, 1.5], [-2, 3], [4, 5]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,234\n2\n3", "line 1.*thousands"),
        ("1\n#N/A\n3", "line 2.*#N/A"),
        ("1\n2", "one row or column of 3"),
        ("1,5\n2.5\n3", "line 2"),
        ("", "no numbers"),
    ],
)
def test_an_ambiguous_file_is_refused_with_its_cause(text, message, tmp_path):
    (tmp_path / "x.csv").write_text(text)
    with pytest.raises(ccray.InputError, match=message):
        variable_files.read_point(tmp_path / "x.csv", 3)


def test_progress_is_on_in_a_terminal_and_a_notebook(monkeypatch, capsys):
    ours, theirs = pty.openpty()
    line = [sys.executable, "-m", "ccray", "run", "cec2010:f1", "--max-evals", "100"]
    subprocess.run(line, stderr=theirs, stdout=subprocess.DEVNULL, check=True, env={**os.environ, "TERM": "xterm"})
    shown = os.read(ours, 100_000).decode()
    assert "100/100 evals" in shown and "\x1b[" in shown and "left" in shown
    solve(sphere, box(2))
    assert "evals" not in capsys.readouterr().err
    monkeypatch.setitem(
        sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: types.SimpleNamespace(kernel=1))
    )
    solve(sphere, box(2))
    assert "\r3,000/3,000 evals" in capsys.readouterr().err


@pytest.mark.parametrize("kind", ["convergence", "violation", "budget", "structure"])
def test_every_picture(kind, tmp_path):
    runs = {f"_${m}^": solve(ccray.problems.get("coupled:f5", 40), method=m, max_evals=8000) for m in ("auto", "decc")}
    figure = ccray.plot(runs, kind, tmp_path / "picture.png")
    assert (tmp_path / "picture.png").stat().st_size > 10_000
    if kind == "budget":
        assert [sum(bar.get_width() for bar in axes.patches) for axes in figure.axes] == [8000, 8000]


def test_negative_values_stay_in_the_picture():
    result = solve(lambda x: 1e6 * sphere(x) - 5, box(4), method="de")
    low, high = ccray.plot(result).axes[0].get_ylim()
    assert low < result.fun < 0 < result.history["fun"][0].as_py() < high
