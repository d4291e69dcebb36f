"""Ctrl-C, which Numba turns into a `SystemError` if it lands while arrays are being returned."""

from collections.abc import Callable
from functools import wraps


def plain_interrupts[**P, T](function: Callable[P, T]) -> Callable[P, T]:
    """Make a function that calls compiled code raise the `KeyboardInterrupt` itself."""

    @wraps(function)
    def wrapped(*arguments: P.args, **options: P.kwargs) -> T:
        try:
            return function(*arguments, **options)
        except SystemError as error:
            cause: BaseException | None = error
            while isinstance(cause, SystemError):
                cause = cause.__cause__
            if isinstance(cause, KeyboardInterrupt):
                raise KeyboardInterrupt from None
            raise

    return wrapped
