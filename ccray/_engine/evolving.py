"""The usual round: populations take turns, their improvements are merged, and the run adapts."""

import numpy as np

from ccray._engine import merge
from ccray._engine.assessing import ask_for_assessment, note_context
from ccray._engine.course import Course, Play, Taken
from ccray._engine.learning import in_doubt
from ccray._engine.record import Turns
from ccray._engine.schedule import gain, least_gain
from ccray._engine.seeds import Stream, generator
from ccray._evaluation.job import Solution
from ccray._evaluation.ranking import better, on_target
from ccray._evaluation.turn import Context, Outcome
from ccray._model.errors import InputError
from ccray._numerics.types import Array


def evolve(run: Course, available: int) -> Play[Turns]:
    state, schedule, context = run.state, run.schedule, run.context()
    if not schedule.populations:  # a function of the state, so it may come before the round's end
        schedule.adopt(run.structure(), run.traits(), run.budget)
    plan = schedule.plan(available, context, state.revision)
    outcomes = yield from run.take(list(plan.values()), context)
    taken = list(zip(plan.values(), outcomes, strict=True))
    _check_that_all_evaluated(taken)
    improved = [k for k, outcome in enumerate(outcomes) if better(*outcome.leader.key, *outcome.start)]
    improved.sort(key=lambda k: outcomes[k].leader.key)
    move = yield from _merge(run, taken, improved, context)

    run.count(taken)
    ask_for_assessment(run, [(turn.indices, outcome) for turn, outcome in taken])
    before = merit = outcomes[0].start[1]
    if move:
        run.move_context(move.indices, move.part, move.outputs)
        merit = move.merit
    populations = [schedule.populations[k] for k in plan]
    for k, (population, outcome) in enumerate(zip(populations, outcomes, strict=True)):
        population.state, population.inherited = outcome.state, None
        undisturbed = improved in ([], [k])
        population.seen = state.revision if undisturbed else -1
    schedule.learn(list(plan), outcomes, merit, context, generator(run.seed, Stream.REGROUPING, run.round))
    if state.learned and schedule.doubts_groups(list(plan)):
        state.learned = in_doubt(state.learned)
    spent = [outcome.spent for outcome in outcomes]
    note_context(run, sum(spent), gained=max(map(gain, outcomes)) > least_gain(context, merit))
    state.starved = sum(outcome.recalled for outcome in outcomes) > sum(spent) and not move
    for turn, outcome in taken[: len(plan)]:
        if solution := outcome.report.solution:
            take_solution(run, turn.indices, solution)
    _adapt_multipliers(run, before - merit)
    return Turns([population.group for population in populations], spent, _mean_columns(outcomes))


def _merge(run: Course, taken: Taken, improved: list[int], context: Context) -> Play[merge.Move | None]:
    """The move of the context, if any. `improved` is best first. A turn that verifies them joins `taken`."""
    if not improved:
        return None
    left = run.available - sum(outcome.spent for _, outcome in taken)
    reached = run.accuracy.repeats and any(on_target(*outcome.best.key, run.target) for _, outcome in taken)
    first_turn, first = taken[improved[0]]
    if len(improved) == 1 or not left or reached:
        return merge.Move(first_turn.indices, first.leader.part, first.leader.outputs, first.leader.key[1])
    turn = merge.verifying_turn([taken[k] for k in improved], left)
    [outcome] = yield from run.take([turn], context)
    taken.append((turn, outcome))
    _, merit = min(outcome.leader.key, first.leader.key)
    return merge.Move(turn.indices, outcome.state.part, outcome.state.outputs, merit)


def take_solution(run: Course, indices: Array, solution: Solution) -> None:
    """If it is as good as the run's best point, the augmented Lagrangian goes on from it, with its multipliers."""
    state, lagrangian = run.state, run.lagrangian()
    if lagrangian is None:
        state.solution = solution
        return
    x, integer = run.whole(indices, solution.part), run.space.integer
    same_integers = np.array_equal(x[integer], state.record.x[integer])
    if same_integers and lagrangian.adopt(x, solution.outputs, solution.multipliers, state.record):
        run.move_context(indices, solution.part, solution.outputs)
        run.schedule.wake()


def _adapt_multipliers(run: Course, gained: float) -> None:
    state = run.state
    if lagrangian := run.lagrangian():
        lagrangian.note(state.record.nfev, gained)
        if lagrangian.due(state.record.nfev, run.budget, run.free.size):
            state.x, state.outputs = lagrangian.update(state.x, run.outputs(), state.record)
            state.revision += 1
            state.repair.due = True
            run.schedule.wake()


def _check_that_all_evaluated(taken: Taken) -> None:
    for turn, outcome in taken:
        if not (outcome.spent or outcome.recalled):
            raise InputError(f"{turn.job!r} evaluated nothing in its turn. It must take steps while gate.open.")


def _mean_columns(outcomes: list[Outcome]) -> dict[str, float]:
    reported: dict[str, list[float]] = {}
    for outcome in outcomes:
        for name, value in outcome.report.columns.items():
            reported.setdefault(name, []).append(value)
    return {name: float(np.mean(values)) for name, values in reported.items()}
