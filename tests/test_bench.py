"""`ccray bench`, as a researcher uses it."""

import csv
import io
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pytest
from helpers import ROOT, Recorder, box, solve, sphere
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ccray
from ccray._tools.bench import statistics
from ccray._tools.bench.campaign import Case, run_one
from ccray._tools.bench.command import run_bench
from ccray._tools.bench.contenders import parse_contender
from ccray._tools.bench.store import load_curves, load_results
from ccray._tools.bench.styles import render

OWN_METHOD = """
import numpy as np

def sampling(fun, bounds, x0, max_evals, seed, spread=1.0):
    rng = np.random.default_rng(seed)
    while True:
        fun(np.clip(x0 + spread * rng.normal(size=len(x0)), *bounds.T))
"""


def bench(folder, methods, runs, style="text", evals=4000, start="own"):
    request, limits = {"dim": 10, "data": None, "instance": 1}, {"max_evals": evals, "stop_within": None}
    return run_bench("cec2015:f1,f2", request, limits, methods, runs, folder, style, "1", None, False, start)


def test_bench_resumes_compares_and_draws(tmp_path):
    bench(tmp_path, ["de"], 2)
    before = load_results(tmp_path)[1].to_pylist()
    rows = list(csv.DictReader(io.StringIO(bench(tmp_path, ["de", "auto"], 5, "csv"))))
    runs = load_results(tmp_path)[1].to_pylist()
    assert runs[: len(before)] == before  # with their times, so they were not run again
    assert sorted({int(row["evals"]) for row in rows}) == [10, 100, 1000, 2000, 3000, 4000]
    de, auto = (
        [r["error"] for r in runs if (r["problem"], r["method"], r["evals"]) == ("cec2015:f2", m, 100)]
        for m in ("de", "auto")
    )
    row = next(row for row in rows if (row["problem"], row["method"], row["evals"]) == ("cec2015:f2", "auto", "100"))
    p = stats.mannwhitneyu(auto, de).pvalue
    expected = [min(auto), np.median(auto), max(auto), np.mean(auto), np.std(auto, ddof=1), p]
    assert [float(row[name]) for name in ("best", "median", "worst", "mean", "std", "p")] == pytest.approx(expected)
    assert (rows[-1]["vs first"], rows[-1]["mean rank"]) == ("better", "1.0") and "not the official" in row["note"]
    assert "| cec2015:f1 | auto |" in bench(tmp_path, ["auto"], 5, "markdown")
    axes = ccray.plot(tmp_path).axes
    assert len(axes) == 2 and all(len(line.get_xdata()) > 20 for line in axes[0].lines) and axes[0].collections
    for line in ccray.plot(tmp_path, kind="targets").axes[0].lines:
        assert (np.diff(line.get_ydata()) >= 0).all() and 0 < line.get_ydata()[-1] <= 1
    assert load_curves(tmp_path)
    with pytest.raises(ccray.InputError, match="max_evals"):
        bench(tmp_path, ["de"], 2, evals=5000)


def test_milestones_are_exact():
    model = Recorder(sphere)
    case = Case("sphere", ccray.Problem(model, box(16)), 5000, (1, 77, 1234, 5000), None)
    rows = run_one(case, parse_contender("decc"), 1).milestones
    assert [row.fun for row in rows] == [min(model.values[:count]) for count in (1, 77, 1234, 5000)]


@pytest.mark.parametrize("start", ["own", "random", "centre"])
def test_starts_are_the_same_on_request(start):
    firsts = []
    for method in ("auto", "de"):
        model = Recorder(sphere)
        case = Case("sphere", ccray.Problem(model, box(6)), 50, (50,), None)._replace(start=start)
        run_one(case, parse_contender(method), 1)
        firsts.append(model.points[0])
    assert np.array_equal(*firsts) == (start != "own") and firsts[0].any() == (start == "random")
    assert ("The starts differ" in bench(None, ["de", "auto"], 1, evals=50, start=start)) == (start == "own")


def test_the_users_own_methods_are_compared_and_not_mixed_up_after_an_edit(tmp_path):
    (file := tmp_path / "mine.py").write_text(OWN_METHOD)
    methods = [f"{file}:sampling(spread=0.5)", f"{ROOT}/examples/own_grouping.py:Blocks(size=4)+de", "de(population=8)"]
    text = bench(tmp_path / "runs", methods, 2, evals=300)
    runs = load_results(tmp_path / "runs")[1].to_pylist()
    assert {run["method"] for run in runs} == set(methods) and max(run["evals"] for run in runs) == 300
    assert "Friedman" in text
    file.write_text(OWN_METHOD.replace("rng.normal", "rng.uniform"))
    with pytest.raises(ccray.InputError, match="sampling"):
        bench(tmp_path / "runs", methods, 2, evals=300)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("de(population=)", "Cannot read the settings"),
        ("de(population=len('a'))", "Cannot read the settings"),
        ("de(pupils=3)", "pupils"),
        ("de+sansde", "more than one subsolver"),
        ("auto(size=3)", "only a subsolver or a grouping"),
        ("decc-rga", "decc-rag"),
    ],
)
def test_a_method_that_cannot_be_read_is_explained(text, message):
    with pytest.raises(ccray.InputError, match=message):
        parse_contender(text)


def test_a_grouping_that_loses_a_variable_is_refused():
    @dataclass(frozen=True)
    class Careless(ccray.Grouping):
        def split(self, variables, rng):
            return [variables[:2], variables[3:]]

    with pytest.raises(ccray.InputError, match="Careless"):
        solve(sphere, box(6), method="decc", grouping=Careless())


@given(st.lists(st.floats(0, 1), min_size=1, max_size=8))
def test_holms_correction_rejects_what_the_step_down_procedure_does(p_values):
    rejected = 0
    while rejected < len(p_values) and sorted(p_values)[rejected] * (len(p_values) - rejected) < 0.05:
        rejected += 1
    corrected = statistics.holm(p_values)
    assert sorted(p for p, own in zip(p_values, corrected, strict=True) if own < 0.05) == sorted(p_values)[:rejected]


def table_of(runs):
    names = ("problem", "method", "violation", "error")
    return pa.Table.from_pylist([{"evals": 1, **dict(zip(names, run, strict=True))} for run in runs])


def test_friedmans_test_is_of_the_ranks_over_problems():
    errors = np.random.default_rng(0).random((3, 12)) + np.array([[0], [0.3], [1]])
    rows = statistics.summaries(table_of((f"f{j}", f"m{i}", 0.0, error) for (i, j), error in np.ndenumerate(errors)))
    assert statistics.friedman(rows) == pytest.approx(tuple(stats.friedmanchisquare(*errors)))
    assert [row.mean_rank for row in statistics.standings(rows)] == pytest.approx(
        stats.rankdata(errors, axis=0).mean(1)
    )


def test_tables_rank_infeasible_runs_last_and_keep_text_as_text():
    table = table_of((r"=a|b_\input{c}%", "m", *run) for run in ((1.0, -9.0), (0.0, 2.0), (0.0, 1.0)))
    assert statistics.summaries(table)[0][4:8] == (2, 1, 2, -9)
    assert "'=a|b" in render(table, "csv", []) and "=a\\|b" in render(table, "markdown", [])
    latex = render(table, "latex", [])
    assert r"\begin{tabular}" in latex and r"\input" not in latex and r"b\_" in latex and r"\%" in latex


def test_a_dict_of_lists_of_runs_is_drawn_as_medians_with_bands():
    runs = {
        name: [solve(sphere, box(4), method=name, seed=s, max_evals=300) for s in (1, 2, 3)] for name in ("de", "mos")
    }
    [axes] = ccray.plot(runs).axes
    [legend] = axes.figure.legends
    assert [text.get_text() for text in legend.get_texts()] == list(runs) and len(axes.collections) == 2
    assert axes.lines[0].get_ydata()[-1] == np.median([run.fun for run in runs["de"]])
