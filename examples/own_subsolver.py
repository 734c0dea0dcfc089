"""A subsolver of one's own: a (1 + lambda) evolution strategy, run in each group of DECC-RAG.

All that lasts between turns is in the state, the random stream included. That is what lets ccray move the
population to an actor, retry its turn and checkpoint it.
"""

from dataclasses import dataclass

import numpy as np

import ccray
from ccray.subsolvers import Gate, Subsolver


@dataclass(frozen=True)
class OnePlusLambda(Subsolver):
    offspring: int = 10

    def start(self, gate: Gate, rng: np.random.Generator) -> dict:
        return {"step": 0.1, "seed": int(rng.integers(2**63))}

    def evolve(self, state: dict, gate: Gate) -> None:
        rng, x, merit = np.random.default_rng(state["seed"]), gate.x, gate.value
        while gate.open:
            steps = state["step"] * (gate.upper - gate.lower) * rng.standard_normal((self.offspring, x.size))
            points = np.clip(x + steps, gate.lower, gate.upper)
            merits = gate.evaluate(points)  # one batch, so that idle workers can share it
            state["step"] *= np.exp(np.mean(merits < merit) - 0.2)
            if merits.min() < merit:
                x, merit = points[merits.argmin()], merits.min()
        state["seed"] = int(rng.integers(2**63))


result = ccray.minimize(
    lambda x: np.sum((x - 1) ** 2), [(-5, 5)] * 80, method="decc-rag", subsolver=OnePlusLambda(), max_evals=5e4, seed=1
)
print(f"best value {result.fun:.3g} after {result.nfev:,} evaluations")
