"""`ccray report`, as a browser shows it."""

import re
import shutil
import subprocess

import numpy as np
import pytest
from helpers import box, command, rosenbrock, solve, sphere

import ccray

MARKUP = "<script>document.title='ran'</script><b>$x^$"
CHECK = """<script>onload = () => document.body.append("CHECK " + [document.scripts.length,
[...document.images].filter(image => image.naturalWidth > 100).length, document.images.length,
document.documentElement.scrollWidth <= innerWidth])</script>"""


def headings(page):
    return re.findall("<h2>(.*?)</h2>", page.read_text())


def test_the_page_draws_in_a_browser_and_the_users_text_stays_text(tmp_path):
    def model(p):
        if p[MARKUP][0] > 0.5:
            raise ValueError(MARKUP)
        return sphere(p[MARKUP]) + p["gap"], {MARKUP: p[MARKUP].mean() - 0.1}, {}

    problem = ccray.Problem.from_model(model, {MARKUP: ccray.Real(-1, 1, shape=30), "gap": ccray.Real(0, 1)})
    result = solve(problem, method="echt-de", on_error="skip", output=tmp_path / "run")
    done = command("report", tmp_path / "run", "-o", page := tmp_path / "page.html")
    assert done.returncode == 0 and result.nfail, done.stderr
    assert {"Convergence", "Gain by solver", "Binding constraints", "Failures", "Evaluation times"} <= {*headings(page)}
    assert not re.search("(src|href)=.(?!data:)", page.read_text())
    if not (browser := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    page.write_text(page.read_text() + CHECK)
    flags = ["--headless", "--no-sandbox", "--disable-background-networking", "--no-proxy-server"]
    flags += ["--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom"]
    shown = subprocess.run([browser, *flags, page.as_uri()], capture_output=True, text=True, timeout=120).stdout
    assert "CHECK 1,3,3,true" in shown and shown.count("&lt;script&gt;") >= 4


def test_a_fit_shows_its_uncertainty_and_terms_are_shown(tmp_path):
    matrix = np.random.default_rng(0).normal(size=(20, 37))
    variables = {"k": ccray.Real(-5, 5, shape=(6, 6)), "gain": ccray.Real(-5, 5)}
    prior = {"k": ccray.Prior(sd=1, length=3)}
    fit = ccray.least_squares(
        lambda p: matrix @ np.append(p["k"], p["gain"]) - 1, variables, prior=prior, max_evals=300, seed=1, workers=1
    )
    page = ccray.report(fit, tmp_path / "fit.html")
    assert "Residuals" in headings(page) and f"{fit.stderr[-1]:.6g}" in page.read_text()
    by_terms = solve(lambda x: (x - 2) ** 2, box(8), terms=True, max_evals=100)
    page = ccray.report(by_terms, tmp_path / "terms.html")
    assert "Terms" in headings(page) and "the high bound 8." in page.read_text()


def test_a_run_in_progress_has_a_report(tmp_path):
    def callback(result):
        assert "unfinished" in ccray.report(tmp_path / "run", tmp_path / "page.html").read_text()
        return True

    solve(rosenbrock, box(10), output=tmp_path / "run", callback=callback)
    assert (tmp_path / "page.html").exists()


def test_the_page_of_a_hundred_thousand_variables_can_be_mailed(tmp_path):
    variables = {"map": ccray.Real(-1, 1, shape=(300, 300)), "curve": ccray.Real(-1, 1, shape=10_000)}
    result = solve(lambda p: sphere(p["map"]) + sphere(p["curve"]), variables, method="solis-wets", max_evals=50)
    assert ccray.report(result, tmp_path / "page.html").stat().st_size < 5e6


def test_a_report_does_not_replace_a_file_of_another_kind(tmp_path):
    with pytest.raises(ccray.InputError, match="HTML"):
        ccray.report(solve(sphere, box(2), max_evals=20), tmp_path / "model.py")
