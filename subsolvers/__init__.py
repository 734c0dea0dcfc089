"""The algorithms that evolve one group of variables. They know nothing of Ray or the engine."""

import sys

from ccray._evaluation.job import Gate
from ccray.subsolvers._protocol import Subsolver
from ccray.subsolvers._released_paths import ReleasedPaths

sys.meta_path.append(ReleasedPaths())

__all__ = ["Gate", "Subsolver"]
