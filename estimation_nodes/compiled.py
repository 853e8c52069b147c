"""How hot loops are compiled, and how they are spread over threads."""

import hashlib
import os
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel_with(**options: Any) -> Callable[[Function], Function]:
    """Like `kernel`, with further options for `numba.njit`."""
    options = {"nogil": True, "error_model": "numpy", "cache": True, **options}

    def decorate(function: Function) -> Function:
        try:
            compiled = numba.njit(**options)(function)
        except RuntimeError:  # No writable cache folder: compile on every start instead.
            return cast(Function, numba.njit(**{**options, "cache": False})(function))
        # numba renews a cache only when the kernel's own file changes. After an upgrade that changed
        # a kernel or a constant which this one takes from another file, it would run stale code.
        index = getattr(getattr(compiled, "_cache", None), "_cache_file", None)
        if index is not None and function.__module__.startswith(f"{__package__}."):
            index._source_stamp = _fingerprint(function.__module__)
        return cast(Function, compiled)

    return decorate


@cache
def _fingerprint(module_name: str) -> str:
    """A hash of a module's source, and of the kernels and constants that it has imported."""
    module = sys.modules[module_name]
    digest = hashlib.sha256(Path(str(module.__file__)).read_bytes())
    for name, value in sorted(vars(module).items()):
        origin = value.__name__ if isinstance(value, ModuleType) else ""
        if hasattr(value, "py_func") or (isinstance(value, type) and issubclass(value, tuple)):
            origin = value.__module__
        if origin.startswith(f"{__package__}.") and origin != module_name:
            digest.update(_fingerprint(origin).encode())
        elif name.isupper() and isinstance(value, int | float | np.ndarray):
            digest.update(repr(np.asarray(value).tolist()).encode())
    return digest.hexdigest()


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
