"""How large a series and its draws may be. Each limit is checked before the memory is taken."""

from bayes_gest.errors import DataError

MAX_ROWS = 1_000_000
MAX_GROUPS = 100_000
MAX_STEPS = 30_000_000
"""The most states in a panel's paths, summed over all their times."""
MAX_DENSE = 5_000
"""A predictor's shocks and effects outside its largest grouping, which are solved for jointly."""
MAX_JOINED = 60
"""A predictor's states at one time, over all its groups, up to which `MAX_DENSE` does not hold."""
MAX_POOLED = 1_000
MAX_CELLS = 30_000_000
"""The most cells, times by groups, in one draw of a panel's result."""

# A calendar longer than SMALL_CALENDAR may have at most this many periods for each row given.
MAX_PERIODS_PER_ROW = 20
SMALL_CALENDAR = 1_000

MAX_DRAWS = 10_000_000
MAX_CHAINS = 1_000
MAX_SIMULATED = 500_000_000


def check_rows(count: int, subject: str) -> None:
    """Refuse more rows than the limit."""
    if count > MAX_ROWS:
        raise DataError(
            f"{subject} {count:,} rows, and the limit is {MAX_ROWS:,}. "
            "Use a shorter stretch or a longer time step."
        )


def calendar_fits(periods: int, rows: int) -> bool:
    """Say whether a calendar of this many periods may be built around this many rows."""
    return periods <= min(MAX_ROWS, max(SMALL_CALENDAR, MAX_PERIODS_PER_ROW * rows))


def check_draws(chains: int, length: int) -> None:
    """Refuse more draws, over all the chains, than the limit."""
    if chains * length > MAX_DRAWS:
        raise ValueError(
            f"{chains:,} chains of {length:,} draws are more than the limit of {MAX_DRAWS:,} in "
            "all. Lower `draws`, `tune` or `chains`."
        )


def check_simulation(draws: int, steps: int, width: int) -> None:
    """Refuse to simulate more than the limit, with `width` numbers at each step."""
    check_rows(steps, "The simulation would have")
    if draws * steps * width > MAX_SIMULATED:
        raise ValueError(
            f"{draws:,} draws of {steps:,} steps hold {draws * steps * width:,} responses and "
            f"states, and the limit is {MAX_SIMULATED:,}. Lower `draws` or `steps`."
        )
