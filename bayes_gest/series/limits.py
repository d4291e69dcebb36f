"""How large a series may be. Each limit is checked before the memory is taken."""

from bayes_gest.errors import DataError

MAX_ROWS = 1_000_000

# A calendar longer than SMALL_CALENDAR may have at most this many periods for each row given.
MAX_PERIODS_PER_ROW = 20
SMALL_CALENDAR = 1_000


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
