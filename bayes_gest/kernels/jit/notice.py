"""Tell the user when a wait is the compiler's.

The line is a logged warning, since Python shows those where logging has not been set up.
"""

import logging
import math
import time
import traceback
from typing import Any

from numba.core import event

_LOG = logging.getLogger("bayes_gest")
_PAUSE = 10.0  # Compilations fewer seconds apart than this are one wait, and share a line.


class CompileNotice(event.Listener):  # type: ignore[misc]
    """Listens for Numba's compilations. A function that is read from the cache raises no event."""

    def __init__(self) -> None:
        self._depth = 0
        self._ours = False
        self._ended = -math.inf

    def on_start(self, _: Any) -> None:
        self._depth += 1
        if self._depth == 1:
            self._ours = _called_from_package()
            if self._ours and time.monotonic() - self._ended > _PAUSE:
                _LOG.warning("Compiling, which can take a minute. The code is kept for next time.")

    def on_end(self, _: Any) -> None:
        self._depth -= 1
        if self._ours:
            self._ended = time.monotonic()


def _called_from_package() -> bool:
    modules = {str(frame.f_globals.get("__name__")) for frame, _ in traceback.walk_stack(None)}
    return any(name.startswith("bayes_gest.") for name in modules - {__name__})


NOTICE = CompileNotice()
event.register("numba:compile", NOTICE)
