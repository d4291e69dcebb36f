"""Keys for PyTensor's cache on disk, which every installed version of this package shares."""

import sys
from hashlib import sha256

from bayes_gest.kernels.jit.cache import source_digest


def cache_key(module: str, *parts: object) -> str:
    """Name the code that ``module``, as it now stands, makes from ``parts``.

    Numba imports that module to load the code, so a version that has moved it needs another key.
    """
    source = source_digest(str(sys.modules[module].__file__))
    return sha256("".join(map(str, (module, source, *parts))).encode()).hexdigest()
