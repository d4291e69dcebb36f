"""Fit one model to many series."""

import json
import os
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import BrokenExecutor, Executor, Future, as_completed
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import cloudpickle
import pandas as pd
from joblib import cpu_count

from bayes_gest.arguments import Seed
from bayes_gest.data.table import Layout
from bayes_gest.errors import DataError, NumericalError, holding_warnings, warn
from bayes_gest.inference.records import Trace
from bayes_gest.progress import progress, shows_progress, track
from bayes_gest.results import Fit
from bayes_gest.workflows import resuming
from bayes_gest.workflows.ensembles.automatic import Automatic, deferring
from bayes_gest.workflows.ensembles.ensemble import Ensemble, record_of
from bayes_gest.workflows.ensembles.saving import restore_ensemble
from bayes_gest.workflows.named_frames import by_fitted_name, name_frames, spell_name
from bayes_gest.workflows.pool import LocalPool
from bayes_gest.workflows.sampling import check_options, seed_for, start_seed

# PyTensor's compiler is not safe to share between threads.
_ONE_AT_A_TIME = threading.RLock()


class Fits(dict[Any, Any]):
    """The fits or ensembles that succeeded, by name, in the order given.

    Attributes
    ----------
    failures : dict
        For each series that has no fit, the error as text.
    warnings : dict
        For each series that gave any, the list of its warnings.
    """

    def __init__(self) -> None:
        super().__init__()
        self.failures: dict[Any, str] = {}
        self.warnings: dict[Any, list[str]] = {}

    @shows_progress
    def forecast_table(
        self, steps: int | None = None, data: Any = None, random_seed: Seed = None, **options: Any
    ) -> pd.DataFrame:
        """Forecast every series, in one long frame.

        Parameters
        ----------
        steps : int
            How many periods ahead of each series' own end.
        data : dict or pandas groupby, optional
            Each series' future covariates, by its name; or else what `Fit.forecast` takes, for all.
        random_seed : int, optional
            Each series' seed comes from this and its name alone.
        **options
            For `Fit.forecast_table`, such as ``quantiles``. ``by`` sums within each fit.

        Returns
        -------
        pandas.DataFrame
            The series' ``name``, and then the columns of `Fit.forecast_table`.
        """
        if not self:
            raise ValueError("No series was fitted, so none can be forecast. See `.failures`.")
        named = by_fitted_name(data, [*self, *self.failures])
        seed = start_seed(random_seed)
        if options.get("by") is not None and not any(map(_has_rows_to_sum, self.values())):
            raise ValueError(
                "`by` sums within each fit, and each has one series. For totals over the series, "
                "fit them as one panel with `group`, or add up the draws of their forecasts."
            )
        tables = []
        for name, fit in track(self.items()):
            series_data = named.get(name) if named else data
            try:
                table = fit.forecast_table(
                    steps, series_data, seed_for(seed, spell_name(name)), **options
                )
            except (DataError, NumericalError) as error:
                raise type(error)(f"`{name}` cannot be forecast. {error}") from error
            table.insert(0, "name", [name] * len(table))
            tables.append(table)
        return pd.concat(tables, ignore_index=True)

    def __repr__(self) -> str:
        return (
            f"Fits of {len(self)} series; {len(self.failures)} more in `failures`, and "
            f"{len(self.warnings)} in `warnings`"
        )


def _has_rows_to_sum(result: Any) -> bool:
    """Tell whether a time may have several series, replicates or responses."""
    observations = result.source.engine.observations
    return observations.table.layout != Layout() or len(observations.names) > 1


@shows_progress
def fit_many(
    build: Callable[[Any], Any],
    frames: Any,
    executor: Any = None,
    directory: str | os.PathLike[str] | None = None,
    *,
    random_seed: int | None = None,
    progressbar: bool = True,
    **options: Any,
) -> Fits:
    """Fit a model to each of many series, in parallel. A series that fails does not stop the rest.

    Parameters
    ----------
    build : callable
        Takes one frame and returns its model, or its `auto` or `stack`. A lambda will do.
    frames : dict, list or pandas groupby
        The data of each series. A list's are named by position.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where to fit; it is left running. By default, a local process for each core.
    directory : str or path, optional
        Each fit is saved here as it finishes, and a rerun reads those whose model, data,
        settings and software are unchanged.
    random_seed : int, optional
        Each series' seed comes from this and its name alone.
    progressbar : bool
        Whether to show progress.
    **options
        For ``model.fit``, such as ``draws`` and ``chains``.

    Returns
    -------
    dict of Fit or Ensemble
        By name, with ``forecast_table()``. ``failures`` and ``warnings`` hold each one's messages.

    Examples
    --------
    >>> from concurrent.futures import ThreadPoolExecutor
    >>> import bayes_gest as bg
    >>> nile = bg.datasets.load("nile")
    >>> frames = {"early": nile.iloc[:50], "late": nile.iloc[50:]}
    >>> with ThreadPoolExecutor(1) as executor:
    ...     fits = bg.fit_many(
    ...         lambda frame: bg.GaussianSSM("flow ~ 1", frame), frames, executor, progressbar=False
    ...     )
    >>> list(fits), fits.failures
    (['early', 'late'], {})
    """
    if not callable(build):
        raise ValueError("`build` must be a function that takes one frame and returns a model.")
    named = name_frames(frames)
    check_options(options)
    options = {"cores": 1, **options}
    seed = start_seed(random_seed)
    run = resuming.describe_run(options, None if random_seed is None else seed)
    folder = None if directory is None else Path(directory).expanduser()
    shipped = _ship(build)
    done = Fits()

    with (
        _running(executor, len(named)) as pool,
        progress("Fitting", len(named), progressbar) as report,
    ):
        if folder:
            folder.mkdir(parents=True, exist_ok=True)
        pending: dict[Future[Any], Any] = {}
        try:
            for name, frame in named.items():
                with _reporting(done, name):
                    series_seed = seed_for(seed, spell_name(name))
                    path = folder and resuming.file_for(folder, spell_name(name))
                    if path and (resumed := _resume(partial(build, frame), path, run)):
                        done[name], done.warnings[name] = resumed
                    else:
                        pending[pool.submit(_fit_one, shipped, frame, series_seed, options)] = name
                report(len(done) + len(done.failures))
            for future in as_completed(pending):
                name = pending.pop(future)
                fit = None
                with _reporting(done, name):
                    sent, messages = future.result()
                    with _recording():
                        fit = done[name] = _received(
                            sent, partial(build, named[name]), run, messages
                        )
                    done.warnings[name] = messages
                if folder and fit is not None:
                    path = resuming.file_for(folder, spell_name(name))
                    resuming.keep(fit, path, run, done.warnings[name])
                report(len(done) + len(done.failures))
        finally:
            for future in pending:
                future.cancel()
    return _in_order(done, list(named))


def _resume(
    build: Callable[[], Any], path: Path, run: Mapping[str, Any]
) -> tuple[Fit | Ensemble, list[str]] | None:
    if not path.is_file():
        return None
    with _recording(), deferring(0, {}):
        return resuming.resume(build, path, run)


def _fit_one(
    build: bytes, frame: Any, seed: int, options: dict[str, Any]
) -> tuple[Trace | bytes, list[str]]:
    """Run on a worker. A fit goes back as its arrays, and an ensemble with its models too."""
    with _recording() as messages, deferring(seed, options):
        model = cloudpickle.loads(build)(frame)
        if isinstance(model, Ensemble):
            if not isinstance(model.source, Automatic) and (unused := set(options) - {"cores"}):
                raise TypeError(f"A stack is fitted by `build`, so give `{min(unused)}` there.")
            fits = [
                (member.model, member.source.trace, member.source.weighted)
                for member in model.fits.values()
            ]
            sent = cloudpickle.dumps((record_of(model.source), fits))
        elif hasattr(model, "fit_class"):
            sent = model.fit(**options, random_seed=seed, progressbar=False).source.trace
        else:
            raise TypeError(
                f"`build` must return an unfitted model, not a {type(model).__name__}. It may also "
                "return an ensemble."
            )
    return sent, list(dict.fromkeys(messages))


def _received(
    sent: Trace | bytes, build: Callable[[], Any], run: Mapping[str, Any], messages: list[str]
) -> Fit | Ensemble:
    if isinstance(sent, bytes):
        record, fits = cloudpickle.loads(sent)
        return restore_ensemble(record, [model.fit_class(model, *draws) for model, *draws in fits])
    model = build()
    attrs = {"request": resuming.request(run, model), "warnings": json.dumps(messages)}
    return model.fit_class(model, replace(sent, attrs={**sent.attrs, **attrs}))


def _ship(build: Callable[[Any], Any]) -> bytes:
    try:
        return cloudpickle.dumps(build)
    except Exception as error:
        raise ValueError(
            f"`build` cannot be sent to the workers ({error}). Do not let it refer to an open "
            "file, a connection or a lock."
        ) from error


@contextmanager
def _running(executor: Any, tasks: int) -> Iterator[Executor]:
    if executor is None:
        with LocalPool(max(min(cpu_count(), tasks), 1)) as pool:
            yield pool
    elif hasattr(executor, "get_executor"):
        yield executor.get_executor(pure=False)
    elif hasattr(executor, "submit") and not isinstance(executor, type):
        yield executor
    else:
        raise ValueError(
            f"`executor` must be a concurrent.futures executor or a Dask client, not {executor!r}."
        )


@contextmanager
def _recording() -> Iterator[list[str]]:
    with _ONE_AT_A_TIME, holding_warnings() as messages:
        yield messages


@contextmanager
def _reporting(done: Fits, name: Any) -> Iterator[None]:
    try:
        yield
    except BrokenExecutor:
        done.failures[name] = "A worker process died, perhaps for want of memory."
    except (Exception, SystemExit) as error:
        done.failures[name] = f"{type(error).__name__}: {error}"


def _in_order(done: Fits, names: list[Any]) -> Fits:
    """Undo the order of finishing, and give one warning for all the series."""
    fits = Fits()
    fits.update({name: done[name] for name in names if name in done})
    fits.failures = {name: done.failures[name] for name in names if name in done.failures}
    fits.warnings = {name: done.warnings[name] for name in names if done.warnings.get(name)}
    parts = []
    if fits.failures:
        name, error = next(iter(fits.failures.items()))
        count = f"{len(fits.failures)} of {len(names)} series"
        parts.append(f"{count} failed (see `.failures`). For `{name}`: {error}")
    if fits.warnings:
        name, messages = next(iter(fits.warnings.items()))
        count = f"{len(fits.warnings)} of {len(names)} series"
        parts.append(f"{count} gave warnings (see `.warnings`). For `{name}`: {messages[0]}")
    if parts:
        warn("\n".join(parts))
    return fits
