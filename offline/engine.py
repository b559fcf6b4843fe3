"""Running many independent tasks on Dask, for studies and mosaics."""

import logging
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from itertools import islice
from typing import Any, Self, TypeVar

from threadpoolctl import threadpool_limits

from ..wfs import InputError
from ..wfs.compiled.team import usable_cores
from ..wfs.extras import require

_Key = TypeVar("_Key")
_Result = TypeVar("_Result")
_CONNECT_S = 10
_QUEUED_FOR_EACH_WORKER = 3
_WORKER_VARIABLES = "distributed.nanny.pre-spawn-environ"
_WORKER_ENVIRONMENT = {
    "MALLOC_TRIM_THRESHOLD_": 128 << 20,
    "MALLOC_MMAP_THRESHOLD_": 32 << 20,
    "OPENBLAS_NUM_THREADS": 1,
    "OMP_NUM_THREADS": 1,
}
"""Dask's own threshold has every image mapped afresh, which takes a third of a simulation's time."""


def _single_threaded(function: Callable[..., _Result], arguments: tuple[Any, ...]) -> _Result:
    # Threads would change the order of sums, and so make results depend on the machine.
    with threadpool_limits(1):
        return function(*arguments)


class Engine:
    """A local cluster on loopback, an existing one at `scheduler`, or, with no workers, this process."""

    def __init__(self, workers: int | None = None, scheduler: str | None = None) -> None:
        self._workers, self._scheduler = workers, scheduler
        self._held, self._client = ExitStack(), None

    def __enter__(self) -> Self:
        if self._workers == 0 and not self._scheduler:
            return self
        distributed = require("distributed", "study")
        if self._scheduler:
            try:
                self._client = self._held.enter_context(distributed.Client(self._scheduler, timeout=_CONNECT_S))
            except (OSError, ValueError) as error:
                raise InputError(f"cannot reach the scheduler at {self._scheduler}: {error}") from error
            return self
        self._held.enter_context(require("dask", "study").config.set({_WORKER_VARIABLES: _WORKER_ENVIRONMENT}))
        cluster = distributed.LocalCluster(
            n_workers=self._workers or usable_cores(),
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
            local_directory=self._held.enter_context(
                tempfile.TemporaryDirectory(prefix="lecao-", ignore_cleanup_errors=True)
            ),
        )
        self._client = self._held.enter_context(distributed.Client(self._held.enter_context(cluster)))
        return self

    def __exit__(self, *error: object) -> None:
        self._held.close()

    def run(
        self, function: Callable[..., _Result], tasks: Iterable[tuple[_Key, tuple[Any, ...]]]
    ) -> Iterator[tuple[_Key, _Result | Exception]]:
        """Each task's result, or its error, as it ends.

        Few tasks wait at a time, so memory does not grow with their number.
        """
        client, waiting = self._client, iter(tasks)
        if client is None:
            for key, arguments in waiting:
                yield key, _outcome(_single_threaded, function, arguments)
            return
        running, keys = require("distributed", "study").as_completed(), {}
        while True:
            room = _QUEUED_FOR_EACH_WORKER * max(1, len(client.nthreads())) - len(keys)
            for key, arguments in islice(waiting, max(room, 0)):
                future = client.submit(_single_threaded, function, arguments, pure=False)
                keys[future] = key
                running.add(future)
            if not keys:
                return
            future = next(running)
            yield keys.pop(future), _outcome(future.result)


def _outcome(function: Callable[..., _Result], *arguments: Any) -> _Result | Exception:
    try:
        return function(*arguments)
    except Exception as error:  # one task's failure must not stop the others
        return error
