"""The manual's code does what the manual says."""

import re
import shlex
import shutil
import subprocess
import sys

import pytest
from helpers import ROOT, command

import ccray


def test_the_tutorial(tmp_path):
    text = (ROOT / "docs/tutorial.md").read_text()
    shutil.copytree(ROOT / "examples/pipe_case", tmp_path / "case")
    for name, code in zip(("model.py", "solve.py"), re.findall(r"```python\n(.*?)```", text, re.DOTALL), strict=True):
        (tmp_path / name).write_text(code)
    assert subprocess.check_output([sys.executable, "solve.py"], cwd=tmp_path, text=True).startswith("unfinished")
    for line in re.findall("^ccray (.*)", text.replace("--workers 2", "--workers 1"), re.MULTILINE):
        done = command(*shlex.split(line), cwd=tmp_path)
        assert done.returncode == 0, done.stderr
    result = ccray.load(tmp_path / "run")
    [limit] = result.constraints.to_pylist()
    assert result.verdict == "converged" and result.fun == pytest.approx(181_553, rel=2e-5)
    # The least cost goes as the head loss to the power -0.3.
    assert limit["active"] and abs(limit["multiplier"]) == pytest.approx(0.3 * 181_553 / 20, rel=0.05)
    assert "head loss" in (tmp_path / "report.html").read_text()


def test_the_reference_has_every_public_name():
    listed = set(re.findall(r"^::: ccray\.(\w+)", (ROOT / "docs/reference.md").read_text(), re.MULTILINE))
    assert listed == set(ccray.__all__)
