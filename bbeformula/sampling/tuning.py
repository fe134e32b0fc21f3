"""Every tuning value of the sampler. None changes the posterior; they decide time and mixing.

Distances between structures, and between values of tau and lambda, are in the log posterior.
Costs are in multiplications, at the speed of a large matrix product.
"""

from dataclasses import dataclass


@dataclass
class Tuning:
    # Memory.

    #: What each cache may hold. A fit has one of matrices, one of designs and one of products.
    cache_bytes: int = 250_000_000
    #: The rows of one piece of a design, which bounds its memory and keeps it near the processor.
    tile_rows: int = 16_384
    #: From this many rows on, sorting or merging them once repays itself in the passes.
    rows_worth_arranging: int = 20_000
    #: A curve's small bases share one root, and so one pass, up to this many functions in all.
    functions_per_root: int = 170
    #: A cross-product with more entries for each row costs more than a pass over the rows.
    cross_entries_per_row: float = 12.0

    # The survey.

    #: Within this distance of the best, a structure's neighbours are worth a visit, and the values
    #: of tau and lambda belong in its table.
    reach: float = 7.5
    #: Beyond this distance a structure is not worth a careful visit.
    hopeless: float = 20.0
    #: Beyond this one, its table may be extrapolated from those of two smaller structures.
    minor: float = 3.0
    #: That takes this many functions, from which the evidence changes steadily with the size. If it
    #: changes by less than the second, larger bases are taken to fit alike.
    steady_functions: int = 17
    converged: float = 0.3
    #: The step of a coarse search, in the logarithm of a size.
    coarse_step: float = 0.22
    #: Visits without a clear gain, for each draw, and their least and greatest number.
    visits_per_draw: float = 1 / 12
    visits: tuple[int, int] = (100, 1_000)
    #: A factorisation that costs less than the first takes no time beside the calls around it. One
    #: that costs more than the second is tried on speculation only near the best structure's cost.
    cheap_and_dear_cost: tuple[float, float] = (1e4, 1.5e7)
    #: Bases of up to this many functions may always be tried: if not dear, and if dear.
    cheap_functions: tuple[int, int] = (2_500, 400)
    #: How many times the best structure's cost such a try may take.
    speculation: float = 8.0
    #: The cells of a table of tau and lambda, and the windows that may be tried to frame it.
    cells: tuple[int, int] = (28, 22)
    most_windows: int = 10
    #: Bounds on a table's interpolation error, for cheap and dear bands. They are far from tight.
    table_tolerances: tuple[float, float] = (2.0, 30.0)
    #: The sum of squares bends a log likelihood about as much as this many functions would.
    signal: float = 300.0
    #: Bands with fewer entries than the first are tabulated exactly; from the second on, as dear.
    few_and_many_entries: tuple[int, int] = (1_500, 20_000)
    #: Rounds of placing each term in turn go on while they cut the sum of squares to this share.
    useful_round: float = 0.7
    #: Standard errors by which binned residuals must scatter before a far larger basis is sought.
    detail: float = 2.5

    # The proposals.

    #: The share that goes to the square root of the surveyed posterior, for heavier tails: when a
    #: term is alone, when it is among others, and when it shares a block or has a surrogate.
    flattening: tuple[float, float, float] = (0.02, 0.12, 0.35)
    #: Zero and the line each get this much of that share besides.
    flat_share: float = 0.1
    #: The share of a law that has full support, so that nothing is truncated.
    wide_share: float = 0.01
    #: A structure with this many of a chain's draws has its table moved halfway to them.
    draws_for_own_shift: float = 10.0

    # The blocks.

    #: The cost of an entry in a small loop of our own, and of the calls for one member.
    entry_cost: float = 8.0
    member_cost: float = 5e3
    #: Two terms are joined only if drawing them in turn multiplies their autocorrelation time by
    #: more than the first; estimates above the second are not trusted.
    joining_gains: tuple[float, float] = (1.2, 30.0)
    #: If other blocks explain this share of a term's variance, all are also drawn at once.
    weak_correlations: float = 0.2
    #: Larger cross-products are never formed, so their terms are drawn in turn.
    most_cross_entries: float = 5e6
    #: A lone term whose factorisation costs this much is evaluated a structure at a time.
    alone_cost: float = 1e5

    # Matching a surrogate to another likelihood.

    #: The draws from which the variance of each row's linear predictor is estimated.
    matching_draws: int = 24
    #: If all the terms together cost more to factor, those draws come from the blocks in turn.
    most_cost_of_matching: float = 3e8
    #: The most steps at fixed points, and the most rounds of placing the terms anew.
    matching_steps: int = 25
    matching_rounds: int = 12
    #: Guards against wild early steps: on the rise of a row's linear predictor, and its variance.
    longest_rise: float = 4.0
    largest_variance: float = 25.0
    #: A row whose linear predictor has this variance gets half of its average curvature.
    doubtful_variance: float = 5.0
    #: Squared distances between two fits, in the surrogate's standard deviations: at which the
    #: steps have settled, and, beside the degrees of freedom, at which a survey still holds.
    settled: float = 0.1
    near: float = 10.0

    # Many rows. These few do change the posterior, within the bounds that the fit checks.

    #: The cells of the grid that knots are first rounded to, by the number of inputs.
    grid_cells: tuple[int, ...] = (1_024, 64, 16, 4)
    #: The most numbers in the sums of a pass: at first, and once a grid has proved too coarse.
    summed_entries: tuple[float, float] = (4e6, 3e7)
    #: A grid is too coarse if this share of the draws has a basis that is nearly as fine.
    share_too_fine: float = 0.2
    #: The rows that a pass takes at a time.
    piece_rows: int = 131_072
    #: From this many rows on, other families than the Gaussian are fitted from sums in memory too.
    many_rows: int = 30_000
    #: The least and the most rows on which Newton's method starts, and their share of all.
    starting_rows: tuple[int, int, float] = (8_000, 100_000, 0.05)
    #: Its most steps on those, and on all the rows.
    newton_steps: tuple[int, int] = (30, 8)
    #: A last step's squared length, as a share of that of a draw's deviation.
    short_step: float = 0.1
    #: The draws that score each row; and the least and most rows that estimate the remainder.
    pilot_draws: int = 4
    kept_rows: tuple[int, int] = (500, 8_000)
    #: The standard error of a log weight that is aimed at, and the largest that is trusted.
    remainder_errors: tuple[float, float] = (0.05, 0.3)
    #: The standard deviation of log weights that needs no further step, and that is hopeless.
    weight_spreads: tuple[float, float] = (0.25, 1.3)
    #: The least effective share of the weights, and their largest Pareto k.
    least_effective_share: float = 0.3
    largest_pareto_k: float = 0.7

    # The chains.

    #: The most rounds in which one chain adapts, and their sweeps; then those of each chain before
    #: its first draw.
    adaptation: tuple[int, int] = (4, 70)
    warm_up: int = 25
    #: As a term's proposals are accepted less often than this, it takes more random-walk steps.
    good_acceptance: float = 0.6
    least_walk_chance: float = 0.03
    walk_chance_if_slow: float = 0.6
    #: Below this acceptance a term is surveyed again, given the points that a chain has reached.
    poor_acceptance: float = 0.35
    #: A block that costs more is visited only as often as this cost allows, but at least at this
    #: rate. In between, its terms move in parts that cost up to this share of it.
    dear_block: float = 3e6
    least_visit_rate: float = 0.25
    cheap_share: float = 0.05
    #: A term that keeps this share of its acceptance in its part seldom moves in the whole block.
    free_share: float = 0.7
    #: Slow terms first get more moves: for this share of the work times their usual slowness, and
    #: up to this many times more.
    added_work: float = 0.22
    most_added_moves: float = 100.0
    #: The acceptance that suits a random walk in one or two coordinates, and a trajectory.
    walk_acceptance: float = 0.4
    leap_acceptance: float = 0.75
    #: The share of the surrogate's own steps: at least during adaptation, and at most ever.
    surrogate_shares: tuple[float, float] = (0.3, 0.95)
    #: The angle of a trajectory, where a right one would forget its start; and its most leaps.
    trajectory: float = 1.4
    most_leaps: int = 10
    #: The share of trajectories with short leaps, which suit the tails.
    fine_share: float = 0.15
    #: The autocorrelation time from which a quantity is checked; from which it is slow; and that is
    #: then aimed at. It is slow too with a higher R-hat, at a thousand draws a chain.
    suspect_time: float = 2.0
    slow_and_good_time: tuple[float, float] = (9.0, 4.5)
    slow_r_hat: float = 1.009
    #: The choice between shapes that differ in nothing reported may be this many times slower.
    lenience: float = 4.0
    #: The least and the most that thinning grows by at once; and the slowness that changes moves.
    least_growth: float = 1.4
    most_growth: float = 3.0
    very_slow: float = 2.2
    #: An exact step may take this many passes over the rows, or more of up to this many in all.
    exact_passes: tuple[int, int] = (8, 30_000)
    #: Mending stops at this many sweeps for each draw, or at this much work in all for each draw.
    most_thinning: int = 32
    work_per_draw: float = 4.5e7


TUNING = Tuning()
