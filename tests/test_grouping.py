import numpy as np
import pytest
from helpers import Recorder, box, rosenbrock, solve
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, NonlinearConstraint

import ccray
from ccray._grouping.viic import _by_frequency


def decompose(fun, bounds=None, **options):
    return ccray.decompose(fun, bounds, **{"seed": 1, "workers": 1, **options})


def as_sets(groups):
    return {frozenset(map(int, group)) for group in groups}


@given(st.lists(st.lists(st.integers(0, 39), min_size=2, max_size=14, unique=True), max_size=8), st.integers(0, 99))
def test_rdg_finds_the_connected_components(links, seed):
    recorder = Recorder(lambda x: float(x @ x + sum(x[link].sum() ** 2 for link in links)))
    expected = []
    for link in map(set, links):
        expected = [c for c in expected if not c & link] + [link.union(*(c for c in expected if c & link))]
    found = decompose(recorder, box(40), seed=seed)
    assert as_sets(found.groups) == as_sets(expected) and found.nfev == len(recorder.points)
    assert set(found.separable) == set(range(40)).difference(*expected)


@pytest.mark.parametrize("number", [4, 5, 7, 9, 11])
def test_rdg_finds_the_true_groups_of_cec_2013(number, official):
    problem = ccray.problems.get(f"cec2013:f{number}", data=official / "cec2013_lsgo/data")
    found = decompose(problem)
    assert as_sets(found.groups) == as_sets(problem.groups) and found.nfev <= 15_000


def test_overlapping_structure_is_cut_and_a_dense_one_is_not():
    chain = decompose(rosenbrock, box(500))
    assert len(chain.components) == 1 and all(np.ptp(group) == group.size - 1 < 70 for group in chain.groups)
    assert [group.size for group in decompose(lambda x: x.sum() ** 2, box(300)).groups] == [300]


def test_rdg_copes_with_nan_at_the_corners_and_the_centre():
    found = decompose(lambda x: np.nan if abs(x).max() > 0.4 or not x.any() else x[0] * x[1] + x @ x, box(6))
    assert as_sets(found.groups) == as_sets([[0, 1]])


def test_rdg_keeps_to_its_cap():
    capped = decompose(rosenbrock, box(100), max_evals=300)
    assert capped.nfev <= 300 and len(capped.components) == 1


@pytest.mark.parametrize("budget", [1000, 3000, 10_000])
def test_grouping_takes_a_modest_share_of_a_small_budget(budget):
    history = solve(rosenbrock, box(100), max_evals=budget).history
    spent = np.diff(history["nfev"].to_numpy(), prepend=0)
    assert spent[np.array(history["phase"].to_pylist()) == "grouping"].sum() <= budget / 10


def test_auto_looks_again_at_what_rounding_hid():
    def lopsided(x):
        return float(1e22 * (np.cumsum(x[:10] - 0.3) ** 2).sum() + (np.cumsum(x[10:] - 0.3) ** 2).sum())

    assert decompose(lopsided, box(20)).separable.size == 10
    assert as_sets(solve(lopsided, box(20), max_evals=60_000).groups) == as_sets([range(10), range(10, 20)])


def test_constraints_add_their_interactions_but_sums_do_not():
    limits = [NonlinearConstraint(lambda x: [x[0] * x[3], x @ x], 0, 1), LinearConstraint(np.ones(6), 1, 1)]
    found = decompose(lambda x: x[1] * x[2], box(6), constraints=limits)
    assert as_sets(found.groups) == as_sets([[0, 3], [1, 2]])


@pytest.mark.parametrize("groups", [2, 3])
@pytest.mark.parametrize(
    ("search", "neighbour"),
    [
        ("original", None),
        ("greedy", "random"),
        *((s, n) for s in ("greedy", "annealing") for n in ("strategy1", "strategy2")),
    ],
)
def test_each_viic_keeps_interacting_pairs_together(search, neighbour, groups):
    limit = NonlinearConstraint(lambda x: 1 + x[0] * x[7] + x[2] * x[9], -np.inf, 0)
    viic = ccray.VIIC(groups=groups, search=search, neighbour=neighbour)
    found = decompose(lambda x: x @ x + x[0] * x[7] + x[2] * x[9], box(12, 5), grouping=viic, constraints=limit)
    assert sorted(np.concatenate(found.groups)) == list(range(12)) and len(found.groups) == groups
    if search != "original":  # its frequency matrix may part a pair that each function kept in another group
        assert all(any(pair <= set(group) for group in found.groups) for pair in ({0, 7}, {2, 9}))
    assert found.nfev < 5000


def test_viic_takes_rounding_for_zero_and_keeps_to_its_cap():
    assert (
        decompose(lambda x: float(np.sum(np.exp(x) * np.arange(999))), box(999, 9), grouping="viic", noise=0).nfev == 5
    )
    assert 490 < decompose(lambda x: x.sum() ** 2, box(50), grouping=ccray.VIIC(max_evals=500), noise=0).nfev <= 501


@pytest.mark.parametrize("groups", [2, 3])
@pytest.mark.parametrize("neighbour", ["random", "strategy1", "strategy2"])
def test_viic_returns_the_arrangement_with_the_least_grpsdiff_that_it_tried(neighbour, groups):
    rng = np.random.default_rng(0)
    products, others = rng.normal(size=(2, 13, 13))
    recorder, limit = Recorder(lambda x: x @ products @ x), NonlinearConstraint(lambda x: x @ others @ x, -1, 1)
    viic = ccray.VIIC(groups=groups, neighbour=neighbour, max_evals=200)
    found = decompose(recorder, box(13, 5), grouping=viic, constraints=limit, noise=0)
    c1, c2, *probes = recorder.points[1:]

    def grpsdiff(masks):
        def fit(x):
            return x @ products @ x + max(abs(x @ others @ x) - 1, 0)

        apart = sum(fit(np.where(mask, c1, c2)) + fit(np.where(mask, c2, c1)) for mask in masks)
        return abs(groups * (fit(c1) + fit(c2)) - apart)

    tried = (np.array(probes) == c1).reshape(-1, 2 if groups == 2 else 6, 13)[:, :groups]
    assert len(tried) > 30 and (tried.sum(axis=1) == 1).all()
    chosen = [np.isin(np.arange(13), group) for group in found.groups]
    assert grpsdiff(chosen) == pytest.approx(min(map(grpsdiff, tried)))


def test_the_frequency_matrix():
    orders = np.array([[4, 0, 1, 3, 2], [4, 1, 2, 0, 3], [0, 4, 1, 2, 3]])
    assert as_sets(np.split(_by_frequency(orders, np.array([0, 0, 0, 1, 1])), [3])) == as_sets([[4, 0, 1], [2, 3]])


def test_only_what_was_tested_is_called_verified():
    problem = ccray.Problem(lambda x: x.sum() ** 2, box(4), groups=[[0, 1], [2, 3]])
    declared, learned = decompose(problem, grouping="declared"), decompose(problem)
    assert (declared.nfev, declared.verified, len(declared.groups)) == (0, False, 2)
    assert learned.verified and len(learned.groups) == 1
