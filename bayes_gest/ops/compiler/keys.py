"""Keys for PyTensor's cache on disk, which every installed version of this package shares."""

from hashlib import sha256


def cache_key(module: str, *parts: object) -> str:
    """Name the code that ``module`` makes from ``parts``.

    Numba imports that module to load the code, so a version that has moved it needs another key.
    """
    return sha256("".join(map(str, (module, *parts))).encode()).hexdigest()
