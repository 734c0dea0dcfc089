"""Large smooth problems: what gradients and SQP save."""

from collections.abc import Callable

import numpy as np
from scipy import optimize, sparse
from threadpoolctl import threadpool_limits

import ccray
from ccray._model.problem import definition_of

Gradient = Callable[[np.ndarray], np.ndarray]


def bearing_gradient(problem: ccray.Problem) -> Gradient:
    [coefficients] = definition_of(problem).terms.args
    across, along, load = coefficients.T[:, :, None]

    def gradient(x: np.ndarray) -> np.ndarray:
        v = np.pad(x.reshape(50, 50), 1)
        flow = 2 * across * np.diff(v[:, 1:-1], axis=0)
        return (-np.diff(flow, axis=0) - 2 * along[:-1] * np.diff(v[1:-1], 2, axis=1) - load[:-1]).ravel()

    return gradient


def compare_gradients(name: str, fun: Callable[..., float], jac: Gradient, box: np.ndarray, target: float) -> None:
    def stop(intermediate_result: optimize.OptimizeResult) -> None:
        if intermediate_result.fun <= target:
            raise StopIteration

    options = {"maxfun": 10**6, "maxiter": 10**6, "ftol": 0, "gtol": 0}
    peer = optimize.minimize(
        fun, box.mean(axis=1), method="L-BFGS-B", jac=jac, bounds=box, callback=stop, options=options
    )
    ours = ccray.minimize(fun, box, jac=jac, target=target, max_evals=1e5, seed=1, workers=1)
    for solver, result in (("L-BFGS-B", peer), ("auto", ours)):
        print(
            f"{name}, {solver}: {result.fun:.7g} after {result.njev:,} gradients and {result.nfev:,} values", flush=True
        )


def sparse_programme(dim: int, seed: int) -> None:
    """A tridiagonal objective, and half as many equalities as variables, with four variables in each."""
    rng, count = np.random.default_rng(seed), dim // 2
    hessian = sparse.diags_array([-np.ones(dim - 1), rng.uniform(2.1, 6, dim), -np.ones(dim - 1)], offsets=[-1, 0, 1])
    columns = np.column_stack([2 * np.arange(count), rng.integers(dim, size=(count, 3))]).ravel()
    matrix = sparse.csr_array((rng.normal(size=4 * count), (np.repeat(np.arange(count), 4), columns)), (count, dim))
    slope, sides = rng.normal(size=dim), matrix @ rng.uniform(-1, 1, dim)
    system = sparse.block_array([[hessian, matrix.T], [matrix, None]], format="csc")
    best = sparse.linalg.spsolve(system, np.append(-slope, sides))[:dim]

    def fun(x: np.ndarray) -> float:
        return x @ (hessian @ x) / 2 + slope @ x

    target, equalities = fun(best) + 1e-6 * abs(fun(best)), {"type": "eq", "fun": lambda x: matrix @ x - sides}
    given = {"eq_tol": 1e-8, "target": target, "max_evals": 100 * dim, "seed": seed, "workers": 1}
    result = ccray.minimize(fun, [(-10, 10)] * dim, constraints=equalities, **given)
    gap = (result.fun - fun(best)) / abs(fun(best))
    print(f"Sparse programme, seed {seed}: gap {gap:.1e} in {result.nfev:,} evaluations, feasible {result.success}")


def main() -> None:
    bearing, chain = ccray.problems.get("bearing"), ccray.problems.get("chain")
    box = np.column_stack([bearing.lower, bearing.upper])
    compare_gradients("bearing", bearing.__call__, bearing_gradient(bearing), box, bearing.optimum * (1 - 1e-4))
    compare_gradients(
        "Rosenbrock", optimize.rosen, optimize.rosen_der, np.tile([[-7.2, 4.8], [-5.0, 7.0]], (500, 1)), 1e-8
    )
    for seed in (1, 2, 3):
        result = ccray.minimize(chain, target=chain.optimum * (1 + 1e-6), max_evals=6e5, seed=seed, workers=1)
        print(
            f"chain, seed {seed}: gap {result.fun / chain.optimum - 1:.1e} in {result.nfev:,} evaluations", flush=True
        )
        sparse_programme(1000, seed)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
