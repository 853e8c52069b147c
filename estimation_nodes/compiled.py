"""How hot loops are compiled, and how they are spread over threads."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel_with(**options: Any) -> Callable[[Function], Function]:
    """Like `kernel`, with further options for `numba.njit`."""
    options = {"nogil": True, "error_model": "numpy", "cache": True, **options}

    def decorate(function: Function) -> Function:
        try:
            return cast(Function, numba.njit(**options)(function))
        except RuntimeError:  # No writable cache folder: compile on every start instead.
            return cast(Function, numba.njit(**{**options, "cache": False})(function))

    return decorate


def kernel(function: Function) -> Function:
    """Compile on first call and cache on disk. Kernels release the GIL and divide as numpy does."""
    return kernel_with()(function)


def announce_compiling(say: Callable[[str], object]) -> None:
    """Call `say` once, when the first kernel turns out not to be in the cache."""

    class FirstCompile(event.Listener):  # type: ignore[misc]
        announced = False

        def on_start(self, _: object) -> None:
            if not self.announced:
                self.announced = True
                say("Compiling the numerical kernels. This happens once; later starts are fast.")

        def on_end(self, _: object) -> None:
            pass

    event.register("numba:compile", FirstCompile())


def thread_count(requested: int) -> int:
    """`requested`, or for 0 the number of cores that this process may use."""
    if requested > 0:
        return requested
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def run_in_slices(work: Callable[[int, int], object], count: int, threads: int) -> None:
    """Call `work(start, stop)` on adjoining slices of `range(count)`, one slice a thread.

    `work` should spend its time in a kernel, and its result must not depend on the slicing.
    """
    threads = max(1, min(thread_count(threads), count))
    edges = [count * index // threads for index in range(threads + 1)]
    pool = _pool(os.getpid())
    others = [pool.submit(work, edges[index], edges[index + 1]) for index in range(1, threads)]
    try:
        work(edges[0], edges[1])
    finally:
        for other in others:
            other.result()


@cache
def _pool(process_id: int) -> ThreadPoolExecutor:
    # Keyed by process, because a forked child inherits the pool without its threads.
    return ThreadPoolExecutor(max_workers=64, thread_name_prefix="kernel")
