"""The tuned numbers behind what a run chooses for itself, each with its reason.

Most can only cost time. Those marked † can cost correctness: a poor value could bias the rate, or make its error bar
too small. After changing one of those, run the exhaustive tests and `benchmarks/validation.py`.

Numbers that depend on the cost of a step are in `effort`. Those inside the learner are beside its code in `committor`,
and the thresholds of warnings are in `results`.
"""

import math

# Equilibration detection

PARTS = 8  # † of each round of walking; a round without memory from part to part has lasted about 16 relaxation times
FIRST_ROUND = 64  # steps; rounds double from there, so a short one costs nothing
DRIFT_ERRORS = 4  # † standard errors between the halves of a round that count as a drift; chance seldom gives so many
MEMORY = 0.3  # † the correlation between neighbouring parts above which a series still remembers its past
STOPPED = 1e-4  # a coordinate without noise has equilibrated once it moves by this share of the way that it has come
CROSSINGS_TO_JUDGE = 4  # † per walker in a round; fewer could not show a drift
STEPS_FOR_COORDINATES = 2**25  # † after these, a coordinate that still drifts gives a warning and no longer delays
STEPS_FOR_EPISODE_COORDINATES = 2**15  # the same for one walker with a deadline, where it only costs time
STEPS_WITHOUT_CROSSING = 2**32  # about a minute of the fastest models, after which a run is refused
STEPS_WITHOUT_TIME = 2**16  # a step may take no time, as a rejected move does, but not so many in a row
ROUNDS_UNTIL_TRAPPED = 3  # in a row with walkers that have stopped crossing; one or two may be chance
LONGEST_EXCURSION = (
    2**18
)  # steps, for which the calibration follows a trajectory from the start; it only sizes a survey
DEEP_IN_A = 0.99  # of the walkers' steps; a run that will learn a smaller A need not wait for them to leave such a one
WAIT_FOR_CROSSINGS = 4  # † times the round in which they seemed settled, before it stops waiting
FEWEST_CROSSINGS = 50  # that any run needs after its calibration; only used to foresee an overrun budget

WALKS_INTO_A = 8  # from a start outside A; one that gets to B first so often is past the barrier

# Walkers that go on from the calibration into the basin run

FEWEST_WARM_WALKERS = 8  # † each becomes a family of the error bar
USUAL_WARM_WALKERS = 64  # about one node's worth; beyond that they come in whole multiples of it
MOST_WARM_WALKERS = 256  # more would hardly improve the error bar
CROSSINGS_PER_WARM_WALKER = 12, 48  # that each should have to make, up to the usual count and beyond it
STEPS_PER_WARM_WALKER = 2500  # of a budget, so that warming up cannot use it all
MOST_WARM_STARTS = 16  # each start needs four walkers, to show whether the starts agree
SLOW_TO_FORGET = 64  # crossings per walker without equilibrating, after which half the walkers are dropped
VARIANCE_PER_POINT = 10  # the least that a rare event has, from which a run's size is guessed before its pilot

# The basin run

CROSSING_MARGIN = 2  # † standard deviations of spare crossings; only a block that must add windows can bias the flux
ENOUGH_FAMILIES = 32  # † for an error bar that is itself known to about an eighth
MOST_FAMILIES = 1024  # more walkers share families, since each family takes memory at every stage
STEPS_PER_EQUILIBRATION_STEP = 8  # walkers are added until their equilibration is an eighth of the basin run
LONG_RUN_GUARD = 25  # † at least one step in so many is thrown away, against relaxation too slow to have been seen
WARM_GUARD = 8  # † warm walkers go on for an eighth more, to forget the moment at which they were judged to be ready
EXTRA_WINDOWS = 8  # a window that is added has at most an eighth of the planned steps, so that few are wasted
MOST_OVERRUN = 30  # times its planned steps, after which a block that still lacks crossings is refused
EPISODE_WINDOWS = 8  # short windows waste little on a walker whose episode has ended
LONGEST_WINDOW = 2**22  # steps; no task should take much longer than a second for a fast model
WALKER_BYTES = 2**28  # the states of all of a block's walkers, which a task may have to hold
LUCKY_ARRIVALS = 1e-4  # † the chance, at the least rate that a plain walk allows, of as many arrivals as it had

# The check of λ

MOST_UNASKED_FEATURES = 32  # a survey of more is slow, and seldom complete
AFFORDABLE_RARITY = 2000  # † a run to a target error keeps a λ of this rarity, since it can grow to meet such points
MOST_CHECKING = 2, 20  # † times the foreseen steps of the run, for unasked climbs: as a rule, and until one gets to B
CHECKING_SHARE = 0.25  # † of the steps of the run, for each guide in a full round of that check
CONTEST_FRAMES = 40_000  # † of each guide in the first round; the network needs about so many for each few channels
CONTEST_FAMILIES = 40  # that a round aims at, which measure a price to about a quarter
SHARE_OF_SURVEY = 0.25  # of its steps so far, to which a later round may grow at once; else it only doubles
CONTEST_ROUNDS = 4, 7  # at most, as the fit gains little after the third; and while it waits for a long way to end
SURVEY_SHARES = math.inf, 1.0, 0.12
"""Of the goal's steps at the contest's price, within which round 2, 3 or more is held. A run costs about half."""
CHEAP_ROUND = 0.08  # of the survey so far; after long climbs, rounds that add so little are held in any case
SWEEPS = 14  # † of a fit
CHECKING_ROUNDS = (0.5, 10), (1.0, SWEEPS)  # † the size and the sweeps of each round that checks a given λ
PATHS_TO_SETTLE = 2  # † durations of a path, for walkers to fill a side basin that a learned A leaves out
PREPARATION_SHARE = 3  # the survey and the pilot may each take one part in so many of a budget

# Forcing slow reactions. What counts as slow is in `models.reactions.forcing`.

IDLE_SHARE = 1e-5  # † of the rate, up to which forcing is dropped. The climbs may find far less than there is
MOST_FORCED = 24  # each adds four reactions to the network, and a few percent to the steps

# Refining a learned λ between groups of blocks

ERROR_TO_REFINE = 0.025  # from here down, a part of the run has more to teach than the survey had
SHARE_BEFORE_REFINING = 0.2  # of the planned points, for the first group of such a run
GROWTH_TO_REFINE = 2.0  # times the points so far; a smaller round could gain little
REFINING_POINTS = 10  # times the points that a check draws at each interface
WORTH_REFINING = 1.1  # times fewer steps, by points that were held out of the fit
SLOWER_CROSSINGS = 2.0  # times the steps between crossings, at which the basin run would eat up what a refit saves

# Trials that take far too long. The patience itself is in `effort`.

MORE_PATIENCE = 4  # times as much, each time that such trials turn out to be merely slow
LONG_LIVED = 15  # times the shortest watch, as the life of a trap that is not waited for; 2 in 32 then leave in a watch
STAYING_A_WHILE = 1 / 4  # of the trajectories that are watched; with fewer left, nothing can be said of where they are
TRAP_FRAMES = PARTS + 1  # of each; the first still remembers the start

# The rates among several states

USUAL_MATRIX_ERROR = 0.1  # if neither an error nor a budget is given
ROUGH_RATE_ERROR = 0.25  # at most, of any rate; it shows what matters, and still has enough families for an error bar
ROUGH_LOOSENESS = 4  # times the matrix's error, if that is less
MAIN_EXIT = 0.8  # † of a state's arrivals; with less, using its first run for one exit would favour a lucky one
SEARCH_SHARE = 3  # † times the survey of a state's main exit, in search of an unseen one; about one more attempt
LONGEST_HOP = 2.5  # a run whose error is to fall by more than this factor first measures its price better
FIRST_HOP = 1.5  # times that final error, for doing so
ARRIVALS_AS_STARTS = 4  # walkers for each start that a state gets from the arrivals there
FEWEST_ENTRIES = 32  # † trajectories from the arrivals by each way, to test that a state forgets that way
ENTRY_WALKS = 1, 4, 16  # times the equilibration; a longer walk follows only while some memory remains
BY_CHANCE = 1e-4  # † a sign of memory that is less likely than this counts

# Placing the interfaces

PASSING = 0.4  # of a stage's trials; efficiency is flat from about 0.2 up, and more stages cost disk and waiting
NEARLY_THERE = 0.75  # if this share of the scouts reaches B, no further interface is needed
PAST_THE_RETURNS = 0.9  # a precise run adds one beyond this share of the scouts that turn back, to save later trials
MOST_PASSING = 0.7  # of the scouts that get anywhere; a stage that passes more gains nothing
FEWEST_PASSING = 12  # scouts beyond a new interface, so that its chance is known to about a third
PLACING_ATTEMPTS = 6  # at a stage, each with four times the trials, before the run is refused
MOST_PLACED_STAGES = 1000  # a λ that needs more does not follow the transition

# The pilot

PILOT_POINTS_PER_PRECISION = 0.05  # times 1/error²: a small share of what the run itself will need
MOST_PILOT_POINTS = 2000  # more would not place the interfaces any better
FEWEST_PILOT_POINTS = 32  # on a tight budget
EPISODE_PILOT_POINTS = 4  # times 1/error², at most, without a basin run: a run has about six times as many
MOST_SPEED_PILOT_POINTS = 1000  # which tell apart speeds whose costs differ by half
DEARER_PILOT = 2  # times the steps per point of one that got to B, at which a pilot with another speed is given up
SHORT_OF_TIME = 0.9  # of the deadline; if most paths arrive after that, faster interfaces are tried
PILOT_POINT_COST = 15  # a guess at what a point costs on its way to B, in waits for a crossing
PILOT_HASTE = 4  # its equilibration is so many times shorter, since rough figures need only a few relaxation times
PRECISE_ERROR = 0.03  # from here down, a run fires enough trials to gain from an interface past the barrier
ROUGH_ERROR = 0.1  # from here up, a pilot of the variance would cost as much as the run
VARIANCE_PILOTS = 5  # at most, each three times the last
VARIANCE_PILOT_ERRORS = 0.05, 0.25  # the range that the first aims at
VARIANCE_PILOT_LOOSENESS = 4  # times the run's error, so that the pilot costs a sixteenth of the run
PILOT_FAMILIES = 12  # degrees of freedom at which the variance is known well enough to plan by
PILOT_SPREAD = 0.3  # and the relative error of P_B at which the stages' chances are
FORECAST_PILOT_ERROR = 0.1  # that a further pilot aims at, for a forecast alone
TIMED_STEPS = 50_000_000  # a forecast times so many, if they take seconds; in fewer the overhead hides the speed
SIZING_POINTS = 200  # for the rough chances from which the size of trees is foreseen
EXPLODING_TREE = 300  # branches of one root at one interface; beyond that, most of them are wasted
MOST_BRANCHES = 2e9  # of one tree, which is one task

# Scouts that size the stages of blocks which count

SIZING_SCOUTS, PLACING_SCOUTS = 12, 32  # at first, for a given interface and for one that they place
POINTS_PER_SCOUT = 32  # a larger run can afford more
FEWEST_SCOUTS_PASSING = 4  # the best trials go as the root of the chance, so a rough one will do
SCOUTING_ATTEMPTS = 13  # each doubles the scouts, before the run is refused
FEWEST_PILOT_SUCCESSES = 25  # † that a stage aims at, so that its paths hardly ever die
LEAST_SUCCESSES_PER_POINT = 0.1  # a stage that passes nearly all must still keep most families
USUAL_FLUX_VARIANCE = 2.0  # per point, until it is measured; crossings come in bursts

# Planning the trials

LEAST_FAILURE = 0.02  # a stage that never failed in the pilot may still do so, and must not be starved of trials
LEAST_FLUX_VARIANCE = 0.1  # per point; a pilot's estimate near 0 would starve the basin run
TRIAL_FACTORS = 1.0, 0.5, 0.7, 0.85, 0.95, 1.05, 1.2, 1.4, 2.0  # tried on each stage's trials, in the descent
WORTH_MERGING = 1.1  # times less work, for which stages are merged; a smaller gain is within the pilot's noise
PAST_THE_BARRIER = 0.6  # the least committor of the last interface before B; a pilot knows it to a tenth
WORTH_MOVING = 0.97  # of the work, for which the first interface is moved outwards
HEAVIEST_PLANNED = 8.0  # † weight of a pruned trial; more gains little, and makes the error bar itself uncertain
WORTH_PRUNING = 0.95  # of a stage's work for the same variance
DEEPEST_PRUNING = 40  # interfaces; hardly any trial comes back from further down
LEAST_PRUNED_COST = 0.1  # of a stage's cost without pruning, in case the model of falling trials promises too much
IMAGINED_RETURNS = 20  # of fallen trials, which keep a small run from deciding their chance alone

# Adding blocks until the goal is met

FAMILIES_TO_STOP = 15  # † an error bar from fewer may be small by luck
FAMILIES_TO_MEASURE = 256  # † with so many, a first round measures the variance far better than the pilot did
FEWEST_FAMILIES_AIMED_BY = 25  # † with fewer, aiming below the target by the error bar's uncertainty costs too much
SURVIVING_FAMILIES = 0.8  # a guess at the share of a first round's families that reach B
MEASURING_SHARE = 0.6  # of the planned points or the budget, for a first round that measures the variance or the cost
LAST_SHARE = 0.9  # of what is left of the budget, for a round that is meant to be the last
LEAST_ROUND_SHARE = 0.05  # of the budget; a smaller round is not worth its equilibration
FEWEST_POINTS = 100  # † in a round, since a tiny block's flux is biased by its added windows
FEWEST_POINTS_ON_A_BUDGET = 20  # † the same, where the user has said that steps are scarce
UNUSABLE_ERROR = 0.5  # a relative error so large is too uncertain to size the next round by
BLIND_GROWTH = 3.0  # times the points so far, for a round that cannot be sized
BLIND_ROUNDS = 4, 7  # that may find no path, with a λ and for brute force without one, whose size is a guess
OVER_BUDGET = 1.2  # times the budget, from which an overrun is worth a warning
BLOCK_TRIALS = 200_000_000  # at one stage; this bounds a block's disk, and what a damaged one costs
MOST_BLOCKS = 100_000  # in a round; a goal that needs more is out of reach
UNIT_TRIALS = 2**21  # at one stage of the small blocks that share their tasks, which is enough to fill those
UNIT_TALLIES = 2**18  # their families times their stages, which the driver holds
