"""Local worker processes, of which any one may die without harming the rest."""

import threading
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from typing import Any

from joblib.externals import loky

# Each worker has a core to itself, so threads inside it would only compete.
_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")


class LocalPool(Executor):
    """Runs each task in a process, and once more in a new process if that one dies.

    A pool of several processes fails all its tasks when one dies. Here each thread feeds its own
    pool of one. They are loky's, which do not import the user's script again.
    """

    def __init__(self, workers: int) -> None:
        self._threads = ThreadPoolExecutor(workers)
        self._processes: dict[int, Any] = {}
        self._lock = threading.Lock()
        self._closed = False

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        """Queue a task."""
        return self._threads.submit(self._run, function, args, kwargs)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Stop at once, abandoning any task that is unfinished."""
        self._threads.shutdown(wait=False, cancel_futures=True)
        with self._lock:
            self._closed = True
        for process in list(self._processes.values()):
            process.shutdown(wait=wait, kill_workers=True)
        self._threads.shutdown(wait=wait)

    def _run(self, *task: Any) -> Any:
        try:
            return self._attempt(*task)
        except BrokenExecutor:
            return self._attempt(*task)

    def _attempt(self, function: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        thread = threading.get_ident()
        try:
            with self._lock:
                if self._closed:
                    raise RuntimeError("The pool has been shut down.")
                if thread not in self._processes:
                    self._processes[thread] = loky.ProcessPoolExecutor(1, env=_ONE_THREAD)
                future = self._processes[thread].submit(function, *args, **kwargs)
            return future.result()
        except BrokenExecutor:
            self._processes.pop(thread).shutdown(wait=False)
            raise
