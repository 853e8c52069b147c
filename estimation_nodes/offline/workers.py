"""Many calls of one function: on local processes, or on a dask.distributed cluster."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Protocol

from estimation_nodes.compiled import thread_count
from estimation_nodes.errors import EstimationError, InputError, MissingDependencyError

Work = Callable[[Any, Any], Any]

_CONNECT_SECONDS = 10
_shared_here: Any = None


@dataclass(frozen=True)
class Failure:
    """Stands for the result of a call that raised, or whose process died."""

    message: str


class Workers(Protocol):
    """Each worker holds one copy of a shared value."""

    def run(self, work: Work, items: Sequence[Any]) -> Iterator[tuple[int, Any]]:
        """(index, `work(shared, item)` or a `Failure`) for each item, as they finish."""


@contextmanager
def workers(count: int, scheduler: str | None, shared: Any = None) -> Iterator[Workers]:
    """`count` local processes (0 for one a core), or the cluster at the address `scheduler`."""
    pool = _Cluster(scheduler, shared) if scheduler else _Processes(thread_count(count), shared)
    try:
        yield pool
    finally:
        pool.close()


def _attempt(work: Work, shared: Any, item: Any) -> Any:
    try:
        return work(shared, item)
    except EstimationError as error:
        return Failure(str(error))
    except Exception as error:
        return Failure(f"{type(error).__name__}: {error}")


def _start_process(shared: Any) -> None:
    global _shared_here
    _shared_here = shared
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # On Ctrl-C the parent ends its workers.
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    """A parent that is killed cannot end its workers, which would wait for work for ever."""
    if (parent := multiprocessing.parent_process()) is not None:
        parent.join()
        os._exit(1)


def _attempt_here(work: Work, item: Any) -> Any:
    return _attempt(work, _shared_here, item)


class _Processes:
    def __init__(self, count: int, shared: Any) -> None:
        self._count, self._shared = count, shared
        self._pool: ProcessPoolExecutor | None = None
        self._others = set(multiprocessing.active_children())

    def run(self, work: Work, items: Sequence[Any]) -> Iterator[tuple[int, Any]]:
        left = dict(enumerate(items))
        while left:
            yield from self._until_a_death(work, left, list(left))
            # One death takes the whole pool along, so each call that was under way is tried alone.
            for index in list(left)[: self._count + 1]:
                yield from self._until_a_death(work, left, [index])
                if index in left:
                    del left[index]
                    yield index, Failure("its process died, perhaps for want of memory")

    def close(self) -> None:
        if self._pool is not None:
            for process in set(multiprocessing.active_children()) - self._others:
                process.terminate()
            self._pool.shutdown(cancel_futures=True)
            self._pool = None

    def _until_a_death(
        self, work: Work, left: dict[int, Any], indices: list[int]
    ) -> Iterator[tuple[int, Any]]:
        context = multiprocessing.get_context("spawn")  # A fork would copy other threads' locks.
        self._pool = self._pool or ProcessPoolExecutor(
            self._count, context, _start_process, (self._shared,)
        )
        try:
            futures = {self._pool.submit(_attempt_here, work, left[at]): at for at in indices}
            for future in as_completed(futures):
                result = future.result()
                del left[futures[future]]
                yield futures[future], result
        except BrokenProcessPool:
            self.close()


class _Cluster:
    def __init__(self, address: str, shared: Any) -> None:
        try:
            import distributed
        except ImportError:
            raise MissingDependencyError(
                "--scheduler needs dask.distributed: install this package with the extra [cluster]"
            ) from None
        self._as_completed = distributed.as_completed
        try:
            self._client = distributed.Client(
                address, timeout=_CONNECT_SECONDS, set_as_default=False
            )
        except (OSError, ValueError) as error:
            raise InputError(f"no Dask scheduler answers at {address}: {error}") from None
        # As a task, not scattered, so that the scheduler can restore it when a worker is lost.
        self._shared = self._client.submit(_Box.open, _Box(shared), pure=False)

    def run(self, work: Work, items: Sequence[Any]) -> Iterator[tuple[int, Any]]:
        submit = self._client.submit
        futures = {
            submit(_attempt_boxed, work, self._shared, _Box(item), pure=False): index
            for index, item in enumerate(items)
        }
        for future in self._as_completed(futures, loop=self._client.loop):
            try:
                result = future.result()
            except Exception as error:
                result = Failure(f"the cluster could not run it: {type(error).__name__}: {error}")
            yield futures[future], result

    def close(self) -> None:
        self._client.close()


class _Box:
    """Keeps Dask from searching a value for its own collections, which takes long and rebuilds it."""

    def __init__(self, value: Any) -> None:
        self._value = value

    def open(self) -> Any:
        return self._value


def _attempt_boxed(work: Work, shared: Any, item: _Box) -> Any:
    return _attempt(work, shared, item.open())
