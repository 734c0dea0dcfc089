"""The algorithms that evolve one group of variables. They know nothing of Ray or the engine."""

from ccray._evaluation.job import Gate
from ccray.subsolvers._protocol import Subsolver

__all__ = ["Gate", "Subsolver"]
