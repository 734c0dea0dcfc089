"""Why a run stops: the one stop check."""

import enum

from ccray._engine.coordinator import Coordinator


class Status(enum.IntEnum):
    BUDGET = 0
    TARGET = 1
    TIME = 2
    INFEASIBLE = 3
    NO_FINITE_VALUE = 4
    CALLBACK = 5
    INTERRUPTED = 6
    WORKERS_LOST = 7
    ERROR = 8
    RUNNING = 9


def reason_to_stop(coordinator: Coordinator, outside: Status | None) -> Status | None:
    """`outside` is the driver's reason, such as the clock or a signal. A run that is complete outranks it."""
    if coordinator.state.schedule.flights:  # whatever they evaluate must be counted, and alike on all backends
        return outside
    if coordinator.on_target:
        return Status.TARGET
    if coordinator.finished:
        return Status.BUDGET
    return outside
