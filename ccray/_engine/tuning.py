"""The constants of the engine's measurements and multipliers, with their reasons. They are one set for all problems."""

from typing import NamedTuple


class TurnTuning(NamedTuple):
    longest: int = 1000  # evaluations: by then a turn's fixed costs are small beside its work
    shortest: int = 10  # below this a turn cannot finish a step
    rounds: int = 200  # a small budget is cut into at least this many turns, to leave room for adapting


class WidthTuning(NamedTuple):
    """For a search that is planned for many workers. A batch then takes as long as its slowest point, so what
    counts is the number of batches in a row."""

    default: int = 4  # the parallelism up to which the search is the one that needs the fewest evaluations
    most: int = 10_000
    oversubscription: float = 1.5  # points for each worker: the quick ones take a second, while the slowest still runs
    flights: int = 2  # rounds in progress: the second fills the gaps of the first
    filled: float = 1 / 3  # variables for each point of the width, with which a round's gradients leave no such gaps
    many: int = 4  # turns, whose gradients then fill the gaps of one another's line searches
    least_filled: int = 4  # points of the width that even the smallest turn fills, on average
    filling: int = 5  # variables of a serial search that fill one point of the width, given its line searches
    depth: int = 24  # batches in a turn, so that turns end together, and the merge's one or two are a small part
    background_depth: int = 8  # such a turn advances only in gaps, and must not hold up the next
    least: int = 16  # points in a batch of a turn that is not among the most urgent: about a usual population
    overtaken: float = 0.1  # of a turn's gain counts, even if the other flight has gained more


class MultiplierTuning(NamedTuple):
    first_penalty: float = 10  # a violation then outweighs what the objective gains by it
    band: float = 0.9  # the share of an equality's tolerance that is aimed at, so as to end inside it
    shortest_period: tuple[int, int] = (20, 200)  # evaluations per variable, and in all, for groups to respond
    longest_period: float = 1 / 40  # of the budget, so that there are enough updates to converge
    settled: float = 0.03  # groups have settled when a period's last third brings only this share of its gain
    lag: float = 10  # while groups gain this many times the residual, a violation is only their lag
    wanted_fall: float = 0.4  # a violation that does not fall to this share gets a higher penalty
    growth: float = 3  # of that penalty: more would make the merit badly conditioned too soon
    astray: float = 25  # times the first residual: a period that ends beyond it is undone
    astray_growth: float = 10  # of the penalties that let it stray
    nearly_feasible: float = 1e-5  # a start this few step scales from feasible says nothing of how far is too far
    stiffest: float = 1e16  # times the first penalties: beyond it the objective is lost in rounding
    softest: float = 0.01  # times the first penalties
    notable: float = 0.01  # of all the best value's gain: less than this in an update is a stall
    residual_fall: float = 4  # a residual that falls by this factor is still converging
    patience: int = 2  # stalls in a row before penalties are softened
    same_value: float = 1e-7  # relative: two descents that end this close have found the same solution


class LandscapeTuning(NamedTuple):
    points: int = 10  # on each line
    long: float = 0.2  # in step scales, to each side
    short: float = 0.03
    most_share: float = 0.05  # of the budget, for the look
    error_margin: float = 8  # errors by which second differences must vary
    slope_weight: float = 0.01  # gives a linear model a trend


class RepairTuning(NamedTuple):
    jacobians: int = 4  # linearisations: from a nearly feasible point, Newton's convergence needs few
    steps: int = 12  # per linearisation
    share: float = 0.1  # of the evaluations so far
    most_reserved: float = 0.25  # of the budget, for the last repair


class LearningTuning(NamedTuple):
    share: float = 0.1  # of the budget, for all looks at the structure together
    screening_share: float = 0.15  # on a small budget the first look may have this, to find the separable variables
    looks: int = 3
    fall: float = 1e6  # by which the objective must have shrunk for a new look to see more
    inexact_fall: float = 1e3  # likewise, for a model with few digits
    doubts: int = 2  # looks at all variables because they gained more together than in their groups, or are stuck
    stuck: float = 10  # times what looking has cost: a wait for any gain, beside which one more look is cheap
    # Merged gains that differ from their sum by all of these show that their groups interact.
    merge_mismatch: float = 1e-3  # of that sum
    merge_errors: float = 15  # least gains
    merge_digits: float = 1e-6  # of the merit, in case its error has been underrated
    unchanged_fall: float = 100  # a look that saw nothing new, at values not this much smaller, is the last


class AccuracyTuning(NamedTuple):
    least_budget: int = 8  # on less, not even one evaluation is repeated
    first_share: float = 0.04  # of the budget: if a first line would cost more, it waits for a sign of error
    # The most that measuring may take of the evaluations so far, and by what factor those must grow between stalls.
    exact_pace: tuple[float, float] = (0.005, 1.5)
    inexact_pace: tuple[float, float] = (0.03, 1.15)
    level_change: float = 30  # by which the objective's size must change for its error to be measured again
    cancellation: float = 30  # roundings of the first value: an error under this is still that of float64
    term_step: float = 0.01  # in step scales: its change in an output shows the size of that output's terms
    float32_bits: float = 8  # roundings by which two machines may differ on a model in single precision
    rounding_margin: float = 8  # a gain within this many roundings of the merit is none
    gain_margin: float = 2  # a gain within this many errors may be luck
    limiting: float = 10  # a round that gains less than this many errors is in the noise


class NoiseTuning(NamedTuple):
    gain_margin: float = 0.2  # errors: about the least gain that a long race can show
    significant: float = 2.5  # standard errors by which a race must be won for its gain to count
    decided: float = 3.5  # and for it to end early: it is looked at several times
    race_share: float = 0.08  # of a turn
    wide_race: int = 200  # evaluations that a race in one batch may have, however few the workers
    shortest_race: int = 6  # three each, which one wild value cannot decide
    turn_share: float = 0.04  # of the evaluations so far: when gains hide in the noise, turns grow until they show
    shortest_turn: int = 60  # so that the shortest race is a small part of it
    fresh_share: float = 0.01  # of a round, for fresh values at the context
    least_fresh: int = 4  # so that they also show the error
    assessment_share: float = 0.08  # of a round, at most: with constraints the result has races of its own
    least_assessment: int = 20  # so that a target is not reached by luck
    recency: float = 3  # the average of the contexts then rests on about the last third of them
    last_share: float = 0.02  # of the budget, for the last races and the result's value
    last_evals: tuple[int, int] = (4, 800)  # at least and at most: the latter give it to a twentieth of the error
    constraint_margin: float = 2.5  # errors by which the search stays inside a noisy inequality


class StepScaleTuning(NamedTuple):
    wide: float = 1e4  # a range this many times a variable's size at x0 was written to mean no limit
    vast: float = 1e10  # with no x0, a range this many times its value nearest 0, or 1, may have been too
    magnitude_step: float = 30  # between the sizes that are then tried
    rise: float = 1e-3  # relative: a size at which the objective is this much worse is past the answer
    first: float = 10  # sizes at x0: the first step scale of such a variable
    far: float = 0.8  # step scales: short of 1, where a subsolver that needs a box has its bound
    ahead: float = 4  # a variable that has moved so far gets this many times its move as its next step scale
    reach_lines: int = 2  # one may be level by chance
    reach_growth: float = 1e3  # at one try, which has only extrapolated a parabola
    reach_tries: int = 5
    quorum: int = 3  # once so many have outgrown their first step scale, the others are likely to follow
    called_back: int = 16  # of them are tested for having only drifted, so that the test stays cheap
    growth: float = 10  # of those step scales when the search has stalled, so that it reaches the whole box in the end


class EndingTuning(NamedTuple):
    """When a run with no budget of the user's ends early. Its evaluations since the last gain must be at least:"""

    share: float = 0.1  # of the default budget, so that restarts have had a chance to find another valley
    multiple: float = 9.0  # of those before: leaving a local minimum can take five times as long as reaching it
    least: int = 1500  # with very few variables, that share is less than one restart
    idle_rounds: int = 1000  # in a row with no evaluation: then no job can go on, whatever the budget
    gain: float = 1e-11  # relative: less is only rounding


class Tuning(NamedTuple):
    turns: TurnTuning = TurnTuning()
    width: WidthTuning = WidthTuning()
    multipliers: MultiplierTuning = MultiplierTuning()
    landscape: LandscapeTuning = LandscapeTuning()
    repair: RepairTuning = RepairTuning()
    learning: LearningTuning = LearningTuning()
    accuracy: AccuracyTuning = AccuracyTuning()
    noise: NoiseTuning = NoiseTuning()
    step_scale: StepScaleTuning = StepScaleTuning()
    ending: EndingTuning = EndingTuning()


TUNING = Tuning()
