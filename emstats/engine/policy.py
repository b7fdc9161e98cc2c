"""Every constant of the search for the best maximum. docs/mathematics/search.md tells it in words."""

from dataclasses import dataclass

# Objectives this close count as the same maximum.
SAME = 1e-3


@dataclass(frozen=True)
class Policy:
    """How a search spends its starts. Differences are of log-likelihoods.

    Work is counted in `Problem.cost`, never in seconds, so that a seed gives one answer on any machine.
    """

    # Rounds. The first has fresh starts, and later ones mostly restart from the pool.
    pool: int = 25  # distinct maxima kept to restart from
    spacing: float = 0.05  # between them, so that they are not all one maximum, half reached
    favour: float = 0.8  # the turns of a maximum fall with its rank to this power
    fresh_share: float = 0.2  # of a later round
    largest_round: int = 80

    # The race within a round, in cycles of three EM steps.
    cycles: int = 16
    first_cut: int = 2
    pace: float = 10.0  # a start is dropped if this many cycles like its last would leave it behind...
    window: float = 20.0  # ...which is this far below the best, or below the whole pool
    settled: float = 1e-4  # the gain of a cycle at which a start has arrived

    # The evidence. A search ends when the starts since its last gain number the problem's
    # `default_starts`, plus `patience` for each other maximum within the `window`, or for a best
    # that no second start has confirmed.
    gain: float = 0.01
    gain_on_sample: float = 0.5  # less is noise there
    patience: float = 40.0
    early: float = 0.75  # ended sooner, it is in doubt unless this share of its starts brought no gain

    # The budget, as starts times the cost of a step.
    work: float = 6e7
    work_on_sample: float = 1.5e7
    starts_on_all_rows: float = 0.4  # what a sample may cost besides, since finishing costs as much
    follows_gains: bool = True  # whether a gain earns a round beyond the budget
    fewest_starts: int = 6  # however costly they are
    most_starts: int = 1500
    exact_starts: int = 100  # up to this, `n_starts` is the number run; beyond, it is the least

    # Samples. Large data are searched on a sample, whose leaders go on to larger ones.
    growth: int = 10
    largest_sample: int = 100_000
    # A run of a sample is judged on the next if it is behind by less than the `window`, plus...
    noise: float = 1.5  # ...this times the root of the sample's rows,
    overfit: float = 0.25  # ...plus this times the parameters
    judged: int = 100  # but no more runs than this
    close: float = 8.0  # a lead below this is no verdict, so the next sample is searched too, if affordable
    worth_searching: int = 40  # a caller's further starts go there if `work` pays for this many

    # Many components. If the first round finds no clear best, the levelled problem has heats of so many
    # starts and cycles, on a sample so many times as large.
    heats: tuple[tuple[int, int], ...] = ((6, 3), (3, 7), (2, 14))
    levellings: int = 3  # the most sets of heats
    growth_to_level: int = 3
    fewest_rows_to_level: float = 2_400

    # The finish.
    finalists: int = 4
    polishes: bool = True  # whether a step is taken past the tolerance
    within_reach: float = 1.0  # a start that is still rising is finished if it is this near the best
    finishing_work: float = 1e7  # finalists times the cost of a step, after which a sound one will do
    climbing_work: float = float("inf")  # iterations of one finalist times the cost of a step...
    fewest_iterations: int = 8  # ...but it has this many
    most_iterations: float = float("inf")
    creeping_work: float = float("inf")  # the climbing work after which a finalist that creeps is left...
    fewest_to_creep: int = 60  # ...once it has had this many iterations


THOROUGH = Policy()
# For a search that is one of many, and has good starts from the others.
BRIEF = Policy(cycles=8, window=5.0, work=4e6, most_starts=60, finalists=2)
# A first look at one of many models, which may stop short of convergence.
QUICK = Policy(
    pool=1,
    cycles=2,
    window=0.0,
    work=0.0,
    work_on_sample=0.0,
    follows_gains=False,
    fewest_starts=3,
    most_starts=100,
    fewest_rows_to_level=float("inf"),
    finalists=1,
    polishes=False,
    climbing_work=3e8,
    most_iterations=60,
)
