"""The usual round: populations take turns, their improvements are merged, and the run adapts."""

import numpy as np

from ccray._engine.measurements.assessment import note_context
from ccray._engine.measurements.structure import in_doubt, may_hide_links, refuted
from ccray._engine.policy.schedule import Flight, gain, least_gain
from ccray._engine.policy.sharing import own_outcomes
from ccray._engine.record import Turns
from ccray._engine.rounds import merge
from ccray._engine.rounds.run import Round, Run, Taken
from ccray._engine.seeds import Stream, generator
from ccray._engine.tuning import TUNING
from ccray._evaluation.job import Linearisation, Solution
from ccray._evaluation.ranking import Key, better, on_target
from ccray._evaluation.turn import Context, Outcome, Slopes
from ccray._model.errors import InputError
from ccray._numerics.types import Array


def evolve(run: Run, available: int) -> Round[Turns]:
    """Launches as many flights as the schedule wants to have, and lands the oldest."""
    state, schedule, context = run.state, run.schedule, run.context()
    run.offer_anew()
    if run.offers_are_outdated:  # which must wait for the flights
        return (yield from land(run))
    schedule.sharing = None if state.schedule.flights else run.sharing()
    schedule.solved = run.is_solved
    while len(state.schedule.flights) < schedule.most_flights(context):
        if not (flight := schedule.launch(state.tasks, available, context, state.revision)):
            break
        state.tasks += flight.span
    return (yield from land(run))


def land(run: Run) -> Round[Turns]:
    state, schedule, flight = run.state, run.schedule, run.state.schedule.flights[0]
    outcomes = yield flight
    taken = list(zip(run.step_of(flight).turns, outcomes, strict=True))
    _check_that_all_evaluated(taken)
    improved = [k for k, outcome in enumerate(outcomes) if better(*outcome.leader.key, *outcome.start)]
    improved.sort(key=lambda k: outcomes[k].leader.key)
    stale = flight.revision != state.revision
    context = run.context() if stale else flight.context
    present = run.merit_key(context.outputs, context) if stale else outcomes[0].start
    move, verifying = yield from _merge(run, flight, taken, improved, context, present)

    del state.schedule.flights[0]
    run.count(taken, flight.context.x)
    run.count(verifying)
    run.ask_for_assessment([(turn.indices, outcome) for turn, outcome in taken + verifying])
    before = merit = present[1]
    if move:
        run.move_context(move.indices, move.part, move.outputs)
        merit = move.merit
    populations = [schedule.populations[k] for k in flight.slots]
    tasks = [k for k, task in enumerate(flight.tasks) for _ in task]
    outcomes = _by_population(flight, outcomes)
    for k, population, serial, outcome in zip(tasks, populations, flight.serials, outcomes, strict=True):
        if population.serial == serial:
            population.state, population.inherited = outcome.state, None
            alone = population.indices.size == run.free.size and context.lagrangian is None
            undisturbed = improved in ([], [k]) and (not stale or (alone and move))
            population.seen = state.revision if undisturbed and not flight.together else -1
    schedule.learn(flight, outcomes, before, merit, generator(run.seed, Stream.REGROUPING, run.round))
    _doubt_groups(run, flight)
    if (verifying or flight.together) and not stale:
        gainers = [(turn, outcome) for turn, outcome in zip(flight.turns, outcomes, strict=True) if gain(outcome)]
        _check_independence(run, gainers, context, before, merit)
    spent = [outcome.spent for outcome in outcomes]
    note_context(run, sum(spent), gained=max(map(gain, outcomes)) > least_gain(context, merit))
    state.starved = sum(outcome.recalled for _, outcome in taken) > sum(spent) and not move
    for turn, outcome in taken:
        if (solution := outcome.report.solution) and (not stale or turn.indices.size == run.free.size):
            take_solution(run, turn.indices, solution)
        if outcome.gradient:
            _keep_gradient(run, turn.indices, outcome.gradient)
        if outcome.report.linearisation:
            state.linearisation = _nearer(run, state.linearisation, outcome.report.linearisation)
    _adapt_multipliers(run, before - merit)
    turns = Turns([population.group for population in populations], spent, _mean_columns(outcomes))
    if run.method.subsolver:  # every turn is then that one's
        return turns
    return turns._replace(solvers=[str(p.offer) for p in populations], gains=list(map(gain, outcomes)))


def _nearer(run: Run, old: Linearisation | None, new: Linearisation) -> Linearisation:
    """The one whose residuals are nearer those of the best point; but one in modes never replaces a whole Jacobian."""
    if old is None or old.in_modes != new.in_modes:
        return old if old and new.in_modes else new
    return min(new, old, key=lambda found: np.linalg.norm((found.outputs - run.state.record.outputs)[1:]))


def _keep_gradient(run: Run, indices: Array, new: Slopes) -> None:
    """A group's slopes hold only while the variables that it interacts with stay where they were."""
    state, structure, x = run.state, run.state.schedule.structure, run.state.record.x[indices]
    if indices.size < run.reals.size and not (structure and structure.independent and not structure.pieces):
        return
    at, values, multipliers = state.gradient or Slopes(np.full(run.space.dim, np.inf), np.full(run.space.dim, np.nan))
    scale = run.space.scale[indices]
    if (abs(new.at - x) / scale).max() <= (abs(at[indices] - x) / scale).max():
        at[indices], values[indices] = new.at, new.values
        state.gradient = Slopes(at, values, multipliers if new.multipliers is None else new.multipliers)


def _by_population(flight: Flight, outcomes: list[Outcome]) -> list[Outcome]:
    if not flight.together:
        return outcomes
    pairs = zip(flight.tasks, outcomes, strict=True)
    own = [each for task, outcome in pairs for each in (own_outcomes(outcome) if len(task) > 1 else [outcome])]
    _check_that_all_evaluated(list(zip(flight.turns, own, strict=True)))
    return own


def _merge(
    run: Run, flight: Flight, taken: Taken, improved: list[int], context: Context, present: Key
) -> Round[tuple[merge.Move | None, Taken]]:
    """The move of the context, if any, and the turn that verified it. `improved` is best first."""
    if not improved:
        return None, []
    left = run.available - sum(outcome.spent for _, outcome in taken)
    left -= sum(other.reserved for other in run.state.schedule.flights[1:])
    reached = run.accuracy.repeats and any(on_target(*outcome.best.key, run.target) for _, outcome in taken)
    (first_turn, first), known = taken[improved[0]], None
    if context is flight.context:
        known = merge.Move(first_turn.indices, first.leader.part, first.leader.outputs, first.leader.key[1])
    elif not np.delete(context.x != flight.context.x, first_turn.indices).any():  # it replaces all that has moved since
        key = run.merit_key(first.leader.outputs, context)
        if better(*key, *present):
            known = merge.Move(first_turn.indices, first.leader.part, first.leader.outputs, key[1])
        else:
            improved = improved[1:]
    if len(improved) == bool(known) or left <= 0 or reached:
        return known, []
    turn = merge.verifying_turn([taken[k] for k in improved], known, left, wide=run.method.width > 1)
    [outcome] = yield from run.take([turn], context)
    merged: merge.Merged = outcome.state
    if np.array_equal(merged.part, context.x[turn.indices]) and not known:
        return None, [(turn, outcome)]
    return merge.Move(turn.indices, merged.part, merged.outputs, merged.lowest[1]), [(turn, outcome)]


def take_solution(run: Run, indices: Array, solution: Solution) -> None:
    """If it is as good as the run's best point, the augmented Lagrangian goes on from it, with its multipliers."""
    state, lagrangian = run.state, run.lagrangian()
    if lagrangian is None:
        state.solution = solution
        return
    x, integer = run.whole(indices, solution.part), run.space.integer
    same_integers = np.array_equal(x[integer], state.record.x[integer])
    if same_integers and lagrangian.adopt(x, solution.outputs, solution.multipliers, state.record):
        run.move_context(indices, solution.part, solution.outputs)
        run.schedule.note_change()


def _doubt_groups(run: Run, flight: Flight) -> None:
    state, record = run.state, run.state.record
    if not state.learned:
        return
    can_tell = run.method.adaptive and record.feasible and run.accuracy.repeats and not state.learned.doubted
    stuck = can_tell and may_hide_links(state.learned, record.nfev - state.last_gain[0])
    if stuck or run.schedule.doubts_groups(flight.slots):
        state.learned = in_doubt(state.learned)


def _check_independence(run: Run, improved: Taken, context: Context, before: float, merit: float) -> None:
    """The gains of independent groups add up, so each merge tests them for nothing."""
    state, tuning = run.state, TUNING.learning
    if not (state.learned and run.method.adaptive and run.accuracy.repeats and run.available > 0) or state.lagrangian:
        return
    claimed, structure = sum(gain(outcome) for _, outcome in improved), state.learned.structure
    error = max(tuning.merge_errors * least_gain(context, before), tuning.merge_digits * abs(before))
    adds_up = not abs(claimed - (before - merit)) > max(tuning.merge_mismatch * claimed, error)
    if adds_up or not structure.learned or not structure.keeps_apart([turn.indices for turn, _ in improved]):
        return
    state.learned = refuted(state.learned)


def _adapt_multipliers(run: Run, gained: float) -> None:
    state = run.state
    if lagrangian := run.lagrangian():
        lagrangian.note(state.record.nfev, gained)
        if lagrangian.due(state.record.nfev, run.budget, run.free.size):
            state.x, state.outputs = lagrangian.update(state.x, run.outputs(), state.record)
            state.revision += 1
            state.repair.due = True
            run.schedule.note_change()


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
