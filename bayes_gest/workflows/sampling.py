"""Seeds and settings for work that takes many fits."""

import hashlib
import inspect
from collections.abc import Mapping
from typing import Any

from bayes_gest.arguments import Seed, generator
from bayes_gest.errors import suggest
from bayes_gest.models import Model


def start_seed(random_seed: Seed) -> int:
    """Turn the user's seed into the number that every task's seed comes from."""
    return int(generator(random_seed).integers(2**62))


def seed_for(seed: int, task: str) -> int:
    """Return a task's seed, which depends on no other task."""
    return int.from_bytes(hashlib.sha256(f"{seed} {task}".encode()).digest()[:7])


def check_options(options: Mapping[str, Any]) -> None:
    """Refuse a name that ``model.fit`` does not take, before any work starts."""
    known = list(inspect.signature(Model.fit).parameters)[1:]
    for name in options:
        if name not in known:
            raise TypeError(f"`{name}` is not an argument of `fit`. {suggest(name, known)}")
