"""Random simulators, with and without seeds, and models that take many rows in a call."""

import collections
import json
import random

import numba
import numpy as np
import pytest
from helpers import assert_same_run, box, command, rosenbrock, solve, spent_by_solver, sphere, stop_after
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, NonlinearConstraint

import ccray
from ccray._evaluation.seeding import Seeding
from ccray.subsolvers.evolution import antithetic


def sites(x, seed):
    """Each site's best level is its mean demand, 0.3, and its cost there is 1."""
    return (x - 0.3 - np.random.default_rng(seed).normal(size=x.size)) ** 2


def total(x, seed):
    return sites(x, seed).sum()


def unseeded(model):
    rng = np.random.default_rng(0)
    return lambda x: model(x, rng.integers(2**30))


@pytest.mark.parametrize("seeded", [True, False])
def test_noise_that_hides_single_variables_is_averaged_away(seeded):
    start = np.full(200, -0.9)
    result = solve(total if seeded else unseeded(total), box(200), x0=start, seeded=seeded, max_evals=8000)
    assert sphere(result.x) < (0.1 if seeded else 0.25) * sphere(start)  # 4000 pairs cannot leave under 0.035
    assert spent_by_solver(result)["antithetic"] > 0.9 * result.nfev
    assert result.fun == pytest.approx(200 + sphere(result.x), abs=8)


@given(st.integers(1, 40), st.integers(1, 16))
def test_a_sweep_of_antithetic_directions_is_orthogonal(dim, count):
    rng, x = np.random.default_rng(dim), np.zeros(dim)
    state, order = antithetic.AntitheticState(x, x, x, x), 2 ** int(np.ceil(np.log2(max(dim, count))))
    rows = np.vstack([antithetic._directions(state, rng, count) for _ in range(2 * order)])
    for sweep in np.split(rows, 2 * count):
        assert (sweep.T @ sweep == order * np.eye(dim)).all()


def test_integers_are_averaged_too():
    result = solve(lambda x, seed: total(x - 2, seed), box(60, 9), integrality=True, seeded=True, max_evals=5000)
    assert np.isin(result.x, [2, 3]).all() and (result.x == 2).mean() > 0.6  # the mean demand is 2.3


def test_each_variable_is_judged_by_its_own_terms():
    options = {"bounds": box(200), "seeded": True, "max_evals": 800}
    by_site, as_sum = solve(sites, terms=np.arange(200)[:, None], **options), solve(total, **options)
    assert sphere(by_site.x) < sphere(as_sum.x) / 4


def test_variables_with_no_bounds_and_no_effect_do_not_run_away():
    result = solve(lambda x, seed: total(x[:20], seed), x0=np.ones(100), seeded=True, max_evals=30_000)
    assert sphere(result.x[:20]) < 1 and abs(result.x).max() < 100


def test_compared_points_share_a_seed_and_the_result_has_fresh_ones():
    calls = []
    result = solve(lambda x, seed: calls.append((x, seed)) or total(x, seed), box(50), seeded=True, max_evals=2000)
    uses = collections.Counter(seed for _, seed in calls)
    assert all(type(seed) is int and 0 <= seed < 2**31 for seed in uses)
    assert sum(count == 2 for count in uses.values()) > 0.35 * len(calls)
    last = calls[-20:]
    assert all(np.array_equal(x, result.x) and uses[seed] == 1 for x, seed in last)


@given(st.lists(st.integers(0, 2), min_size=1, max_size=30), st.integers(0, 8), st.integers(1, 7))
def test_seeds_do_not_depend_on_how_a_batch_is_cut(values, pairs, size):
    points, whole, cut = np.array(values, float)[:, None], Seeding((1,)), Seeding((1,))
    whole.pairs = cut.pairs = pairs
    pieces = [cut.seeds(1, points[start : start + size]) for start in range(0, len(points), size)]
    assert np.concatenate(pieces).tolist() == whole.seeds(1, points).tolist()
    assert whole.seeds(2, points)[0] != pieces[0][0]


def limited(x, seed):
    return sites(x, seed), [x[0] + 0.01 * np.random.default_rng(seed).normal()], []


def test_a_seeded_run_repeats_to_the_bit_however_it_is_made(tmp_path):
    pattern, linear = np.arange(8)[:, None], LinearConstraint(np.ones(8), -np.inf, 1)
    options = {"max_evals": 1500, "seed": 1, "constraints": linear}
    problem = ccray.Problem.from_model(limited, box(8), terms=pattern, seeded=True)
    result = solve(problem, **options)
    assert result.success and result.x[0] < 0 and problem(result.x, seed=3) == total(result.x, 3)

    solve(problem, output=tmp_path, callback=stop_after(12), **options)
    assert_same_run(result, solve(problem, output=tmp_path, resume=True, **options))

    def rows(points, seed):
        return tuple(np.array(part) for part in zip(*map(limited, points, seed), strict=True))

    assert_same_run(
        result, solve(ccray.Problem.from_model(rows, box(8), batch=True), terms=pattern, seeded=True, **options)
    )

    with ccray.Optimizer(box(8), n_ineq=1, terms=pattern, seeded=True, **options) as optimizer:
        while not optimizer.done:
            for trial in random.sample(trials := optimizer.ask(40), len(trials)):
                optimizer.tell(trial, limited(trial.x, trial.seed))
        assert_same_run(result, optimizer.result)


def test_a_constraint_gets_the_seed_if_it_takes_one():
    seen = collections.defaultdict(list)
    limits = [
        NonlinearConstraint(lambda x, seed: seen["g"].append(seed) or x[0], -np.inf, 0),
        NonlinearConstraint(lambda x: x[1], -np.inf, 0),
    ]
    solve(
        lambda x, seed: seen["f"].append(seed) or total(x, seed), box(3), constraints=limits, seeded=True, max_evals=200
    )
    assert seen["f"] == seen["g"] and len(seen["f"]) == 200


def test_a_compiled_model_takes_a_seed():
    def model(x, seed):
        np.random.seed(seed)
        return (x[0] - np.random.random()) ** 2

    assert solve(numba.njit(model), box(1), seeded=True).x[0] == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize(
    ("model", "options", "text"),
    [
        (sphere, {"seeded": True}, "takes no seed"),
        (lambda x, seed: random.random(), {"seeded": True}, "must repeat its values"),
        (total, {"seeded": True, "noise": 0}, "Leave one of them out"),
        (total, {"seeded": "yes"}, "True or False"),
        (sphere, {"batch_size": 10}, "batch=True"),
        (sphere, {"batch": True, "batch_size": 0}, "batch_size"),
        (sphere, {"batch": True, "batch_size": 10**9}, "at most 100,000"),
    ],
)
def test_a_wrong_promise_is_refused(model, options, text):
    with pytest.raises(ccray.InputError, match=text):
        solve(model, box(3), **options)


def test_the_command_line_hands_out_seeds(tmp_path):
    (tmp_path / "bounds.csv").write_text("low,high\n-1,1\n-1,1\n")
    header, row = command("ask", "run", "--bounds", "bounds.csv", "--seeded", cwd=tmp_path).stdout.splitlines()
    assert header == "id,x0,x1,seed"
    told = command("tell", "run", "-", "--json", input=f"{header},f\n{row},2.5\n", cwd=tmp_path)
    assert json.loads(told.stdout)["fun"] == 2.5


class Rows:
    def __init__(self, model):
        self.model, self.sizes = model, []

    def __call__(self, points):
        self.sizes.append(len(points))
        return list(map(self.model, points))


def test_a_gradient_takes_one_call():
    mixing = np.random.default_rng(0).normal(size=(30, 300)) / 10
    model = Rows(lambda x: float(((np.tanh(mixing @ x) - 0.5) ** 2).sum()))
    result = solve(model, box(300), batch=True, batch_size=700, target=1e-6, max_evals=100_000)
    assert result.status == 1 and len(model.sizes) < 40 and max(model.sizes) <= 700


def test_the_turns_of_a_round_share_a_call():
    def blocks(x):
        return sum(map(rosenbrock, x.reshape(-1, 4)))

    shared, alone = Rows(blocks), Rows(blocks)
    options = {"bounds": box(80), "batch": True, "grouping": np.arange(80).reshape(-1, 4), "target": 1e-6}
    results = solve(shared, batch_size=200, max_evals=1e5, **options), solve(alone, max_evals=1e5, **options)
    assert [result.status for result in results] == [1, 1] and sum(shared.sizes) == results[0].nfev
    assert len(shared.sizes) < len(alone.sizes) / 8 and max(shared.sizes) <= 200 and max(alone.sizes) <= 50


def test_a_batched_model_that_raises_loses_nothing(tmp_path):
    def fragile(points):
        assert min(map(sphere, points)) > 1e-3
        return list(map(sphere, points))

    options = {"bounds": box(9), "batch": True, "batch_size": 64}
    with pytest.raises(AssertionError):
        solve(fragile, output=tmp_path, **options)
    assert_same_run(solve(Rows(sphere), **options), solve(Rows(sphere), output=tmp_path, resume=True, **options))


@pytest.mark.slow
def test_a_jax_network_is_trained_in_few_calls():
    jax = pytest.importorskip("jax", reason="install the `peers` extra")
    jax.config.update("jax_enable_x64", True)
    inputs = np.linspace(-2, 2, 32)

    def loss(w):
        hidden = jax.numpy.tanh(inputs[:, None] * w[:20] + w[20:40])
        return jax.numpy.mean((hidden @ w[40:] - np.sin(2 * inputs)) ** 2)

    losses, calls, x0 = jax.jit(jax.vmap(loss)), [], np.random.default_rng(0).normal(0, 0.5, 60)
    options = {"batch": True, "batch_size": 256, "target": 1e-3, "max_evals": 100_000}
    result = solve(lambda rows: calls.append(len(rows)) or losses(rows), box(60, 5), x0=x0, **options)
    assert result.status == 1 and len(calls) < 80
