import shutil

import numpy as np
import pytest
from helpers import solve
from scipy import optimize, sparse
from scipy.spatial.distance import pdist

import ccray
from ccray._model.problem import definition_of
from ccray.problems._registry import NAMES, members
from ccray.problems.dispatch import DEMAND, UNITS

FOLDERS = {
    "cec2010": "cec2010_lsgo",
    "cec2013": "cec2013_lsgo",
    "cec2010c": "cec2010_constrained",
    "cec2015": "cec2015_learning",
}


@pytest.mark.parametrize(
    ("suite", "data", "relative", "absolute"),
    [
        ("cec2010", None, 1e-9, 1e-6),
        ("cec2010", "data", 1e-9, 1e-8),
        ("cec2013", "data/cdatafiles", 1e-9, 1e-8),
        ("cec2013", "data/datafiles", 1e-8, 1e-6),
        ("cec2010c", "data", 1e-9, 1e-8),
        ("cec2015", "data", 1e-9, 0),
    ],
)
def test_every_golden_point(suite, data, relative, absolute, official):
    golden = np.load(official / FOLDERS[suite] / "golden.npz")
    stems = [key[:-1] for key in golden if key.endswith("_x")]
    assert {int(stem[1:3]) for stem in stems} == set(range(1, len(members(suite)) + 1))
    for stem in stems:
        points = golden[stem + "x"]
        problem = ccray.problems.get(f"{suite}:{stem[:3]}", points.shape[1], data and official / FOLDERS[suite] / data)
        assert "not the official" not in problem.name
        ours = [[problem(x), *np.concatenate(problem.constraints(x))] for x in points]
        theirs = np.column_stack([golden[stem + part] for part in "fgh" if stem + part in golden])
        np.testing.assert_allclose(ours, theirs, rtol=relative, atol=absolute, err_msg=stem)


@pytest.mark.parametrize("name", [member for suite in NAMES for member in members(suite)])
def test_incremental_values_equal_full_ones_and_terms_declare_their_variables(name):
    problem = ccray.problems.get(
        name, {"dispatch": 240, "bearing": 100, "autoencoder": 128, "truss": 34, "windfarm": 32}.get(name, 129)
    )
    if terms := definition_of(problem).terms:
        terms.check_declared_variables(definition_of(problem).space)
    result = solve(problem, method="decc-rag", subsolver="mos", max_evals=600)
    g, h = problem.constraints(result.x)
    assert problem(result.x) == result.fun
    if problem.optimum is not None and result.maxcv == 0:
        assert result.fun >= problem.optimum
    assert result.maxcv == max([0, *g, *abs(h)])


@pytest.mark.parametrize("dim", [4, 7, 50, 333, 3000])
def test_seeded_instances_come_at_any_dimension_and_say_what_they_are(dim):
    for name in members("cec2010") + members("cec2013"):
        first, again, other = (ccray.problems.get(name, dim, instance=k) for k in (1, 1, 2))
        x = np.linspace(-1, 1, dim)
        assert "not the official" in first.name and first.dim == dim and first(x) == again(x) != other(x)


@pytest.mark.parametrize("name", members("coupled"))
def test_coupled_has_its_stated_optimum_with_every_constraint_active(name):
    problem = ccray.problems.get(name, 37)
    _, order, numbers, count = definition_of(problem).terms.args
    optimum = np.zeros(37)
    optimum[order] = numbers[0]
    assert problem(optimum) == 0 and problem.constraints(optimum)[0].tolist() == [0] * count
    near = optimum + np.random.default_rng(0).normal(0, 0.01, (300, 37))
    values, feasible = np.array([(problem(x), (problem.constraints(x)[0] <= 0).all()) for x in near]).T
    assert (values[feasible == 1] > 0).all() and values.min() < 0 < feasible.sum()


def test_applied_problems_against_naive_formulas():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, 300)
    charges = x.reshape(-1, 3) / np.linalg.norm(x.reshape(-1, 3), axis=1)[:, None]
    assert ccray.problems.get("thomson", 300)(x) == pytest.approx((1 / pdist(charges)).sum())

    heights, chain = np.array([1, *x, 3]), ccray.problems.get("chain", 300)
    lengths = np.hypot(np.diff(heights), 1 / 301)
    assert (chain(x), *chain.constraints(x)[1]) == pytest.approx(
        (lengths @ (heights[1:] + heights[:-1]) / 2, lengths.sum() - 4)
    )

    dispatch = ccray.problems.get("dispatch")
    power, (least, _, a, b, c, e, f, ramp) = (
        rng.uniform(dispatch.lower, dispatch.upper).reshape(24, 50),
        np.tile(UNITS, (5, 1)).T,
    )
    assert dispatch(power.ravel()) == pytest.approx(
        (a * power**2 + b * power + c + abs(e * np.sin(f * (least - power)))).sum()
    )
    g, h = dispatch.constraints(power.ravel())
    np.testing.assert_allclose(h, power.sum(axis=1) - 5 * DEMAND)
    np.testing.assert_allclose(g.reshape(23, 50, 2).max(axis=2), abs(np.diff(power, axis=0)) - ramp)


def test_the_bearings_optimum_from_its_exact_gradient():
    ds, dy, difference = 2 * np.pi / 51, 20 / 51, sparse.eye_array(51, 50) - sparse.eye_array(51, 50, k=-1)
    w = (1 + 0.1 * np.cos(ds * np.arange(52))) ** 3
    across = sparse.kron(difference.T @ sparse.diags_array((w[1:] + w[:-1]) / 2) @ difference, np.eye(50)) / ds**2
    matrix = ds * dy * (across + sparse.kron(np.diag(w[1:-1]), difference.T @ difference) / dy**2).tocsr()
    load = ds * dy * np.repeat(0.1 * np.sin(ds * np.arange(1, 51)), 50)
    exact = optimize.minimize(
        lambda v: (v @ (matrix @ v / 2 - load), matrix @ v - load),
        np.zeros(2500),
        jac=True,
        bounds=[(0, 1)] * 2500,
        tol=1e-14,
    )
    problem = ccray.problems.get("bearing")
    assert problem(exact.x) == pytest.approx(exact.fun) == pytest.approx(problem.optimum, abs=1e-6)


def test_data_saved_another_way_is_read_and_damaged_data_is_refused(official, tmp_path):
    source = official / "cec2013_lsgo/data/cdatafiles"
    for path in source.glob("F4-*"):
        (tmp_path / path.name).write_text(
            path.read_text().replace(",", ";").replace(".", ",").replace("\n", "\r\n"), "utf-16"
        )
    x = np.ones(1000)
    assert ccray.problems.get("cec2013:f4", data=tmp_path)(x) == ccray.problems.get("cec2013:f4", data=source)(x)
    shutil.copyfile(source / "F4-R25.txt", tmp_path / "F4-R50.txt")
    with pytest.raises(ccray.InputError, match=r"F4-R50\.txt holds 625 numbers where 2500"):
        ccray.problems.get("cec2013:f4", data=tmp_path)


def test_bad_requests(tmp_path):
    (tmp_path / "f01_o.mat").write_text("# Created by Octave 3.2\n")
    for arguments, message in [
        (("cec2013:f16",), "'cec2013:f1' to 'cec2013:f15'"),
        (("cec2013:f1", None, tmp_path), "holds no F1-xopt.txt"),
        (("cec2010:f1", None, tmp_path), "Octave"),
        (("cec2013:f1", 50, tmp_path), "dim 1000"),
        (("cec2010:f1", 10**9), "at most 1,000,000"),
        (("dispatch", 100), "multiple of 240"),
    ]:
        with pytest.raises(ccray.InputError, match=message):
            ccray.problems.get(*arguments)
