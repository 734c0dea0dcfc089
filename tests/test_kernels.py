"""Compiled building blocks against naive references."""

import math
from types import SimpleNamespace

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from ccray._evaluation.calls import Box
from ccray._numerics import stream, vectors, vmath
from ccray.subsolvers.evolution import _cma_kernel, _differential, echt, mvmo, sansde
from ccray.subsolvers.evolution.cmaes import _unfold
from ccray.subsolvers.evolution.mos import participation

SEEDS = st.integers(0, 2**32)


def callable_from_python(helper):
    return numba.njit(lambda *arguments: helper(*arguments))


@pytest.mark.parametrize(
    ("ours", "naive", "points", "relative", "absolute"),
    [
        (vmath.exp, math.exp, np.linspace(-700, 700, 5001), 1e-15, 0),
        (vmath.exp_near_zero, math.exp, np.linspace(-0.1, 0.1, 501), 1e-15, 0),
        (vmath.log, math.log, [*np.geomspace(1e-300, 1e300, 5001), *np.linspace(0.5, 2, 501)], 1e-15, 0),
        (vmath.sin, math.sin, np.linspace(-10, 10, 5001), 0, 3e-15),
        (vmath.cos, math.cos, np.linspace(-10, 10, 5001), 0, 3e-15),
    ],
)
def test_polynomials(ours, naive, points, relative, absolute):
    compiled = callable_from_python(ours)
    np.testing.assert_allclose(list(map(compiled, points)), list(map(naive, points)), rtol=relative, atol=absolute)
    assert ours is vmath.log or math.isnan(compiled(math.nan))


combine_rows, rank = callable_from_python(vectors.combine_rows), callable_from_python(vectors.rank)


@given(SEEDS, st.integers(0, 70), st.integers(1, 3))
def test_combine_rows_and_rank(seed, rows, tiles):
    rng = np.random.default_rng(seed)
    weights, matrix, out = rng.normal(size=rows), rng.normal(size=(rows, 32 * tiles)), np.ones(32 * tiles)
    combine_rows(weights, matrix.ravel(), out)
    np.testing.assert_allclose(out, weights @ matrix, atol=1e-13)
    weights[::7], order = np.inf, np.zeros(rows, int)
    rank(weights, order)
    assert sorted(order) == list(range(rows)) and weights[order].tolist() == sorted(weights)


def test_the_random_stream_has_the_right_distributions():
    state, normals = stream.new_stream(np.random.default_rng(1)), np.zeros(20_001)
    uniform = callable_from_python(stream.uniform)
    callable_from_python(stream.fill_normal)(state, normals)
    assert stats.kstest([uniform(state) for _ in range(20_000)], "uniform").pvalue > 1e-3
    assert stats.kstest(normals, "norm").pvalue > 1e-3
    assert abs(np.corrcoef(normals[:10_000], normals[10_000:-1])[0, 1]) < 0.04


def test_crossover_takes_its_share_and_at_least_one():
    cross, state = callable_from_python(_differential.cross), np.ones(1, np.uint64)
    for rate, least, most in ((0.0, 1, 1), (0.3, 2800, 3200), (1.0, 10_000, 10_000)):
        mutant = np.ones(10_000)
        cross(state, rate, np.zeros(10_000), mutant, False)
        assert least <= mutant.sum() <= most


def sansde_arrays(rng, dim):
    gate = SimpleNamespace(lower=-np.ones(dim), upper=np.ones(dim), scale=np.full(dim, 2), x=np.zeros(dim))
    return sansde.SaNSDE().start(gate, rng).arrays()


mutate, select, adapt_rates = map(callable_from_python, (sansde._mutate, sansde._select, sansde._adapt_rates))


@pytest.mark.parametrize("strategy", [0, 1])
@pytest.mark.parametrize(("scale", "law"), [(0, stats.foldnorm(0.5 / 0.3, scale=0.3)), (1, stats.halfcauchy())])
def test_sansde_mutates_by_its_two_strategies_and_two_laws(strategy, scale, law):
    a, mutant, factors = sansde_arrays(np.random.default_rng(1), 6), np.zeros(6), []
    own, p, q, r, best = a.population[[10, 9, 8, 7, 20]]
    base, direction = (own, best - own + p - q) if strategy == 0 else (r, p - q)
    for _ in range(3000):
        mutate(a, 10, best, np.arange(50), np.array([1, 2, 3]), np.array([strategy, scale]), mutant)
        factors.append((mutant - base) @ direction / (direction @ direction))
        assert np.abs(base + factors[-1] * direction - mutant).max() < 1e-12
    assert min(factors) >= 0 and max(factors) == pytest.approx(1)
    for level in (0.1, 0.3, 0.6, 0.999):
        assert np.mean(np.array(factors) < level) == pytest.approx(law.cdf(level), abs=0.03)


@given(SEEDS)
def test_sansde_adapts_to_its_successes(seed):
    rng = np.random.default_rng(seed)
    a, generations = sansde_arrays(rng, 2), []
    for _ in range(50):
        adapt_rates(a)
        a.merits[:], gains, options = 0.0, rng.normal(size=50), rng.integers(2, size=(50, 2))
        select(a, a.population.copy(), -gains, options)
        generations.append((gains, options, a.rates.copy()))
    adapt_rates(a)
    gains, options, rates = map(np.array, zip(*generations, strict=True))
    assert a.scalars["mean_rate"][0] == pytest.approx(np.average(rates[25:], weights=np.maximum(gains[25:], 0)))
    for choice in range(2):
        tried = (gains[options[..., choice] == option] for option in range(2))
        first, second = (((gain >= 0).sum() + 1) / (gain.size + 2) for gain in tried)
        assert a.chances[choice] == pytest.approx(first / (first + second))


wrap_outside, fold = callable_from_python(_differential.wrap_outside), callable_from_python(_cma_kernel._fold)


@given(st.floats(-50, 50))
def test_bound_handling(value):
    point = np.array([value])
    wrap_outside(point, np.array([-1.0]), np.array([2.0]))
    naive = 2 - (value - 2) % 3 if value > 2 else -1 + (-1 - value) % 3 if value < -1 else value
    assert point[0] == pytest.approx(naive)
    folded = fold(value, -1.0, 2.0, 3.0)
    assert -1 <= folded <= 2
    assert fold(_unfold(*np.array([folded, -1.0, 2.0, 3.0])).item(), -1.0, 2.0, 3.0) == pytest.approx(folded)


def test_a_cma_generation_follows_the_tutorial():
    import ccray

    dim, count, rng = 40, 14, np.random.default_rng(1)
    gate = Box(np.zeros(dim), np.ones(dim), np.ones(dim), np.zeros(dim))
    run = ccray.CMAES()._new_run(gate, np.full(dim, 0.5), count, np.ones(1, np.uint64))
    s, z, order = run.scalars[0], rng.normal(size=(count, dim)), rng.permutation(count)
    y = np.pad(z, [(0, 1), (0, 64 - dim)])

    @numba.njit
    def generation(run, steps, z, y, order, work):
        _cma_kernel._update_covariance(run, z, y, order, _cma_kernel._move_mean(run, steps, z, y, order), work)
        _cma_kernel._factorise(run, work)

    generation(run, 0.3 * gate.scale, z, y, order, np.zeros(200))
    w, ranked = run.weights, z[order]
    step = w[:7] @ ranked[:7]
    path = np.sqrt(s["c_c"] * (2 - s["c_c"]) * s["mu_eff"]) * step
    scaled = w * np.where(w < 0, dim / (ranked**2).sum(axis=1), 1)
    expected = (1 - s["c_1"] - s["c_mu"] * w.sum()) * np.eye(dim) + s["c_1"] * np.outer(path, path)
    expected += s["c_mu"] * (ranked.T * scaled) @ ranked
    np.testing.assert_allclose(run.mean, 0.5 + 0.3 * step)
    np.testing.assert_allclose(run.factor.reshape(dim, 64)[:, :dim], np.linalg.cholesky(expected).T, atol=1e-14)


mapping = callable_from_python(mvmo.mapping)


@given(st.floats(0, 1), st.floats(0, 500), st.floats(0, 500))
def test_mvmos_mapping_is_monotone_onto_the_unit_interval(mean, first, second):
    values = [mapping(u, mean, first, second) for u in np.linspace(0, 1, 50)]
    assert (values[0], values[-1]) == pytest.approx((0, 1), abs=1e-12) and (np.diff(values) > -1e-12).all()
    assert mapping(0.5, mean, 100.0, 100.0) == pytest.approx(mean, abs=1e-12)
    assert mapping(0.3, mean, 0.0, 0.0) == pytest.approx(0.3)


def test_the_self_adaptive_penalty():
    f, v = np.array([1.0, 3.0, 2.0, 5.0, np.inf]), np.array([0.4, 0.0, 0.1, 0.0, np.inf])
    scaled, violation, feasible = (f[:4] - 1) / 4, v[:4] / 0.4, 2 / 5
    expected = np.hypot(scaled, violation) + (1 - feasible) * violation + feasible * scaled * (violation > 0)
    callable_from_python(echt._penalise)(f, v)
    np.testing.assert_allclose(f, [*expected, np.inf])


def test_echts_comparisons():
    wins, state = callable_from_python(echt._wins), np.ones(1, np.uint64)
    f, v = np.array([1.0, 2.0]), np.array([0.1, 0.0])
    assert not wins(state, f, v, 0, 1, 0.0, 0.0) and wins(state, f, v, 1, 0, 0.0, 0.0)
    assert wins(state, f, v, 0, 1, 0.2, 0.0)
    assert np.mean([wins(state, f, v, 0, 1, 0.0, 0.4) for _ in range(4000)]) == pytest.approx(0.4, abs=0.03)


def test_participation_moves_to_the_best_technique_and_keeps_a_floor():
    shares = participation(np.array([0.5, 0.449, 0.051]), np.array([4.0, 1.0, 0.0]), 0.1, 0.05)
    np.testing.assert_allclose(shares, [0.5 + 0.075 * 0.449 + 0.001, 0.449 * 0.925, 0.05])
