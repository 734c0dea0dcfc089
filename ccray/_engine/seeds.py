"""The independent random streams that a run draws from its one seed."""

import enum

import numpy as np


class Stream(enum.IntEnum):
    START = 0
    POPULATION = 1  # one for each population
    ONE_OFF = 2  # one for each round
    REGROUPING = 3  # likewise
    GROUPING = 4
    ACCURACY = 5  # one for each measurement, which therefore changes no other draw
    SCENARIOS = 6  # one for each task: the seeds that a seeded model gets


def generator(seed: int, stream: Stream, *index: int) -> np.random.Generator:
    return np.random.default_rng([seed, stream, *index])
