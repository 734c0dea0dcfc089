"""Models that are rounded, solved to a tolerance, noisy, or that mark their failures."""

import json
import zlib

import numba
import numpy as np
import pytest
from helpers import PRESETS, Recorder, assert_same_run, box, command, rosenbrock, solve, sphere
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate
from scipy.optimize import NonlinearConstraint

import ccray
from ccray._model.problem import definition_of
from ccray.problems import kinetics
from ccray.problems._degraded import FORMS, all_outputs

pytestmark = pytest.mark.filterwarnings("error")
SHIFT = np.sin(np.arange(1000)) / 2


def dense(x):
    return float((np.cumsum(x - SHIFT[: x.size]) ** 2).sum())


def printed(fun, digits=6):
    return lambda x: float(f"{fun(x):.{digits}g}")


def scatter(x):
    """Uniform in [0, 1), the same at one point and unrelated at the next."""
    return zlib.crc32(x.tobytes()) / 2**32


def averaged(result):
    return int(result.message.partition("mean of ")[2].split()[0])


def noisy(fun, deviation, seed=0):
    rng = np.random.default_rng(seed)
    return lambda x: fun(x) + deviation * rng.standard_normal()


@pytest.mark.parametrize(
    "model",
    [
        lambda x: np.float32(dense(x)),
        printed(dense),
        lambda x: dense(x) * (1 + 1e-8 * np.sin(1e9 * x @ SHIFT[:100])),
        lambda x: dense(x) * (1 + 1e-5 * scatter(x)),
        lambda x: dense(x.astype(np.float32)),
    ],
)
def test_a_dense_quadratic_is_solved_through_a_repeatable_error(model):
    recorder = Recorder(model)
    result = solve(recorder, box(100), max_evals=20_000)
    assert dense(result.x) < 1e-7 and result.fun == min(recorder.values) == model(result.x)


@pytest.mark.parametrize("method", ["auto", "l-bfgs"])
def test_rosenbrock_in_float32(method):
    assert rosenbrock(solve(lambda x: np.float32(rosenbrock(x)), box(30, 2), method=method, max_evals=2e4).x) < 1e-8


def test_rounded_inputs_are_solved_to_their_grain():
    found = solve(lambda x: dense(x.round(4)), box(30), max_evals=6000).x
    assert dense(found.round(4)) < dense(SHIFT[:30] + 1e-4)  # as good as being one grain off in each


@pytest.mark.parametrize(
    ("model", "error"),
    [
        (lambda x: round(dense(x), 3), 1e-3 / 12**0.5),
        (printed(lambda x: 300 + dense(x)), 1e-3 / 12**0.5),
        (lambda x: dense(x) + 1e-4 * scatter(x), 1e-4 / 12**0.5),
        (noisy(dense, 0.01), 0.01),
    ],
)
def test_the_error_is_measured_and_the_answer_is_within_it(model, error, tmp_path):
    result = solve(model, box(10), max_evals=10_000, output=tmp_path)
    assert error / 4 < result.noise < 4 * error and dense(result.x) < 20 * error
    assert result.verdict != "unimproved" and ccray.load(tmp_path).noise == result.noise


def test_the_commands_take_and_show_the_error(tmp_path):
    line = ["run", "bearing@6-digits-out", "--dim", 16, "--max-evals", 4000, "--seed", 1, "--workers", 1]
    assert command(*line, "-o", tmp_path).returncode == 0
    assert "in one evaluation" in command("show", tmp_path).stdout
    assert (
        json.loads(command("resume", tmp_path, "--max-evals", 4100, "--noise", 1e-4, "--json").stdout)["noise"] == 1e-4
    )


@pytest.mark.parametrize("fun", [dense, rosenbrock, lambda x: float(abs(x - SHIFT[:20]).sum()), lambda x: dense(x) + 5])
def test_an_exact_model_is_left_alone(fun):
    result = solve(fun, box(20, 2), max_evals=40_000)
    spent = np.diff(result.history["nfev"].to_numpy(), prepend=0)
    assert spent[np.array(result.history["phase"].to_pylist()) == "accuracy"].sum() < 0.01 * result.nfev
    assert result.verdict == "converged" and result.noise <= 1e-15 * result.fun


def test_the_error_may_be_given():
    promised = solve(dense, box(10), noise=0)
    assert promised.noise == 0 and "accuracy" not in promised.history["phase"].to_pylist()
    told = solve(noisy(dense, 1e-3), box(10), noise=1e-3, max_evals=10_000)
    assert told.noise == 1e-3 and dense(told.x) < 1e-3
    for wrong in (-1, "high", np.nan, True):
        with pytest.raises(ccray.InputError, match="noise must be"):
            solve(dense, box(10), noise=wrong)


@pytest.mark.parametrize("digits", [12, 6])
def test_separable_variables_are_found_through_printed_digits(digits):
    found = ccray.decompose(printed(lambda x: np.arange(1, 101) @ (x - SHIFT[:100]) ** 2, digits), box(100), seed=1)
    assert found.separable.size == 100 and found.verified


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("name", ["cec2010:f9", "cec2010:f12", "cec2010:f14", "cec2010:f17"])
def test_groups_are_found_exactly_from_six_digits(name, seed):
    problem = ccray.problems.get(f"{name}@6-digits-out", 200)
    found = ccray.decompose(problem, seed=seed, workers=1)
    assert {*map(frozenset, found.components)} == {*map(frozenset, problem.groups)}
    assert found.verified or name == "cec2010:f9"  # its separable weights span all six digits


def test_links_as_weak_as_the_error_are_not_called_absent():
    chain = ccray.decompose(ccray.problems.get("cec2010:f20@6-digits-out", 600), seed=1, workers=1)
    assert len(chain.components) > 1 and not chain.verified


def test_what_the_error_hides_is_not_called_verified():
    # The noise is hopeless at a glance. The rounding lets a few effects through, and gets one pass.
    for model, most in (noisy(dense, 1e3), 200), (lambda x: round(dense(x), -4), 700):
        found = ccray.decompose(model, box(300), seed=1, workers=1)
        assert not found.verified and not found.separable.size and found.nfev < most
    assert "not clear of the noise" in solve(noisy(dense, 100), box(20)).message


@pytest.mark.parametrize("width", [100, 1e6, 1e30])
@pytest.mark.parametrize("seed", range(5))
def test_a_small_curve_fit_in_a_wide_box(seed, width):
    times = np.linspace(0, 5, 30)

    def misfit(p):
        with np.errstate(all="ignore"):
            return float(((p[0] * np.exp(-p[1] * times) + p[2] - 3 * np.exp(-0.7 * times) - 0.5) ** 2).sum())

    assert solve(misfit, box(3, width), x0=[1, 1, 1], seed=seed, max_evals=None).fun < 1e-20


def test_a_wide_box_is_searched_far_from_x0_too():
    far = solve(lambda x: dense(x / 1e6), box(10, 1e9), x0=np.ones(10), max_evals=10_000)
    assert far.fun < 1e-15


def test_a_run_recovers_from_wrong_groups():
    def hidden(x):
        """Its variables interact only well away from where they are first probed."""
        z = x - 0.8
        return float(z @ z + 1e4 * (np.diff(np.maximum(x, 0.7) * np.arange(1, 31)) - 0.8) ** 2 @ np.ones(29))

    assert ccray.decompose(hidden, box(30), seed=1).separable.size == 30
    result = solve(hidden, box(30), max_evals=60_000)
    assert result.fun < 1e-10 and result.separable.size < 5


@pytest.mark.parametrize("method", PRESETS)
def test_under_noise_fun_is_the_mean_of_the_last_evaluations(method):
    recorder = Recorder(noisy(sphere, 0.1))
    result = solve(recorder, box(5), method=method, max_evals=20_000)
    assert result.success and result.nfev == len(recorder.values) == 20_000
    count = averaged(result)
    assert (np.array(recorder.points[-count:]) == result.x).all() and count >= 200
    assert result.fun == pytest.approx(np.mean(recorder.values[-count:])) == pytest.approx(sphere(result.x), abs=0.03)
    assert sphere(result.x) < (0.02 if method in ("auto", "cma-es") else 0.2)


@given(st.integers(1, 400), st.sampled_from(["auto", "decc", "l-bfgs"]), st.booleans())
def test_a_noisy_run_keeps_to_any_budget(budget, method, constrained):
    recorder, limit = Recorder(noisy(sphere, 0.1)), NonlinearConstraint(noisy(np.sum, 0.1, 1), -np.inf, 0.5)
    result = solve(recorder, box(3), method=method, max_evals=budget, constraints=[limit] * constrained)
    assert result.nfev == len(recorder.points) == budget and abs(np.array(recorder.points)).max() <= 1
    if budget >= 8:
        count = averaged(result)
        assert (np.array(recorder.points[-count:]) == result.x).all()
        assert result.fun == pytest.approx(np.mean(recorder.values[-count:]))


def test_luck_does_not_reach_the_target():
    assert solve(noisy(sphere, 0.1), box(5), target=-0.15, max_evals=20_000).status == 0
    assert solve(noisy(sphere, 0.01), box(5), target=0.02, max_evals=20_000).status == 1


def test_a_rare_wild_value_does_not_freeze_the_context():
    rng = np.random.default_rng(0)
    result = solve(lambda x: dense(x) - (100 if rng.random() < 0.002 else 0), box(20), max_evals=30_000)
    assert dense(result.x) < 1e-8 and result.fun > -2


@pytest.mark.parametrize("size", [2e-16, 1e-15, 1e-13, 1e-7])
def test_a_model_that_differs_in_its_last_bits_is_as_good_as_an_exact_one(size):
    rng = np.random.default_rng(0)
    result = solve(
        lambda x: sum(map(dense, x.reshape(5, 10))) * (1 + size * rng.standard_normal()),
        box(50),
        max_evals=1e4,
        target=1e-21,
    )
    assert result.fun < 1e-20 and len(result.groups) in (4, 5)  # such an error can fake a link


@pytest.mark.parametrize("form", ["printed", "random objective", "random"])
def test_constraints_with_an_error(form):
    def disc(x):
        return float(x @ x)

    objective = printed(np.sum) if form == "printed" else noisy(np.sum, 0.01)
    constraint = {"printed": printed(disc), "random objective": disc, "random": noisy(disc, 0.01, 1)}[form]
    result = solve(objective, box(10), constraints=NonlinearConstraint(constraint, -np.inf, 2.5), max_evals=15_000)
    assert result.success and disc(result.x) <= 2.5 + 1e-5
    assert result.x.sum() == pytest.approx(-5, abs=1e-4 if form == "printed" else 0.08)


def test_a_noisy_run_can_be_resumed_and_another_model_is_still_refused(tmp_path):
    first = solve(noisy(sphere, 0.01), box(5), output=tmp_path, max_evals=500)
    with pytest.raises(ccray.InputError, match="different problem"):
        solve(noisy(lambda x: sphere(x) + 1, 0.01), box(5), output=tmp_path, resume=True)
    more = solve(noisy(sphere, 0.01, seed=1), box(5), output=tmp_path, resume=True, max_evals=10_000)
    assert more.nfev == 10_000 and more.history.slice(0, first.nit).equals(first.history) and sphere(more.x) < 1e-3


def test_an_interrupted_inexact_run_goes_on_to_the_same_bits(tmp_path):
    model, calls = printed(rosenbrock), iter(range(10**6))

    def interrupted(x):
        if next(calls) in (4, 30, 700):
            raise KeyboardInterrupt
        return model(x)

    results = [solve(interrupted, box(12), output=tmp_path, resume=True) for _ in range(4)]
    assert_same_run(solve(model, box(12)), results[-1])


@pytest.mark.parametrize("marker", [1e10, 1.2345e12, 1e300, np.finfo(float).max])
@pytest.mark.parametrize("wrap", [lambda f: f, numba.njit])
def test_a_huge_mark_of_failure_does_as_well_as_nan(marker, wrap):
    @wrap
    def model(x, marker):
        if np.sin(1e12 * x.sum()) > 0.95:
            return marker
        return (100 * (x[:-1] ** 2 - x[1:]) ** 2 + (x[:-1] - 1) ** 2).sum()

    assert sum(solve(model, [(-5, 10)] * 10, args=(marker,), seed=k, max_evals=3e4).fun < 1e-10 for k in range(3)) == 3


@pytest.mark.parametrize("marker", [1e10, 1e300, np.finfo(float).max])
def test_a_start_that_is_marked_as_failed_is_left(marker):
    def model(x):
        return (dense(x), x[0] - 0.9, []) if x.min() > 0.1 else (marker, marker, [])

    best = solve(ccray.Problem.from_model(model, [(0.1 + 1e-9, 1)] * 20), max_evals=10_000)
    assert solve(ccray.Problem.from_model(model, box(20)), max_evals=40_000).fun < 1.5 * best.fun
    nothing = solve(lambda x: marker, box(3))
    assert not nothing.success and "mark of a failure" in nothing.message


def test_an_offset_costs_only_the_digits_that_it_takes():
    problem = ccray.problems.get("cec2013:f8", 50)
    scale, bounds = 1e6 / problem(np.zeros(50)), np.column_stack([problem.lower, problem.upper])
    model = all_outputs(definition_of(problem))
    plain, offset = (
        np.median(
            [
                solve(lambda x, c=c: scale * model(x)[0] + c, bounds, target=c + 1e-7, seed=k, max_evals=3e5).nfev
                for k in range(5)
            ]
        )
        for c in (0, 1000)
    )
    assert offset < 4 * plain


@pytest.mark.parametrize("form", FORMS)
def test_a_degraded_problem_stays_near_the_exact_one(form):
    for name in ("cec2013:f7", "coupled:f3", "dispatch"):
        exact, rough = ccray.problems.get(name, 240), ccray.problems.get(f"{name}@{form}", 240)
        x = np.random.default_rng(0).uniform(exact.lower, exact.upper)
        tolerance = 0.06 if form == "noise-1%" else 1e-4
        assert exact(x) != rough(x) == pytest.approx(exact(x), rel=tolerance) and f"@{form}" in rough.name
        assert np.concatenate(rough.constraints(x)) == pytest.approx(
            np.concatenate(exact.constraints(x)), rel=tolerance
        )
    with pytest.raises(ccray.InputError, match="Did you mean 'float32-out'"):
        ccray.problems.get("chain@float32out")


def test_the_reaction_network_against_scipy():
    reactions, starts, _, tolerance = definition_of(ccray.problems.get("kinetics", 30)).terms.args
    x = np.random.default_rng(0).uniform(-2, 0.5, 30)

    def change(_, y):
        rates = np.zeros(y.size)
        for (a, b, c, d), constant in zip(reactions, 10**x, strict=True):
            np.add.at(rates, [a, b, c, d], constant * y[a] * y[b] * np.array([-1, -1, 1, 1]))
        return np.append(rates[:-1], 0)

    theirs = integrate.solve_ivp(change, (0, 4), starts[0], t_eval=kinetics._TIMES, rtol=1e-11, atol=1e-12).y.T
    assert 1e-9 < abs(kinetics.simulate(x, reactions, starts, tolerance)[0] - theirs).max() < 1e-4


def test_the_autoencoder_against_numpy():
    rough, exact = ccray.problems.get("autoencoder"), ccray.problems.get("autoencoder@exact")
    [data], x = definition_of(exact).terms.args, np.random.default_rng(0).uniform(exact.lower, exact.upper)
    naive = np.mean((x[512:].reshape(32, 16) @ np.tanh(x[:512].reshape(16, 32) @ data) - data) ** 2)
    assert exact(x) == pytest.approx(naive, rel=1e-12) and 1e-10 < abs(rough(x) / naive - 1) < 1e-5
