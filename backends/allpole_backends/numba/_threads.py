"""A pool of plain threads for the serial, GIL-free kernels.

Numba's own threading layers hang after a fork, abort when called from several threads, or change
the OpenMP thread count of other libraries.
"""

import functools
import itertools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

from allpole.protocol import ArgumentError

_ENVIRONMENT_VARIABLE = "ALLPOLE_NUM_THREADS"
_MAX_WORKERS = 64
_DEFAULT_LIMIT = 8  # Beyond a few threads, memory is the limit.


def allowed_threads() -> int:
    """Read `ALLPOLE_NUM_THREADS`, or else count the processors that this process may use."""
    setting = os.environ.get(_ENVIRONMENT_VARIABLE, "").strip()
    if not setting:
        usable = (
            len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        )
        return min(usable or 1, _DEFAULT_LIMIT)
    if not setting.isdecimal() or int(setting) < 1:
        raise ArgumentError(
            f"{_ENVIRONMENT_VARIABLE} is {setting!r}; expected a whole number, at least 1. "
            "Unset it for the default."
        )
    return int(setting)


@functools.cache
def _pool() -> ThreadPoolExecutor:
    # It starts a thread only when none is idle.
    return ThreadPoolExecutor(_MAX_WORKERS, thread_name_prefix="allpole")


if hasattr(os, "register_at_fork"):
    # A forked child inherits the pool but not its threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)


def share_rows(rows: int, lanes: int, threads: int) -> list[tuple[int, int]]:
    """Return each thread's first and end row, so that no group of lanes is split."""
    groups = -(-rows // lanes)
    cuts = [min(-(-groups * i // threads) * lanes, rows) for i in range(threads + 1)]
    return list(itertools.pairwise(cuts))


def run_together(tasks: Sequence[Callable[[], None]]) -> None:
    """Run the first task here and the others on the pool, and return when all are done."""
    futures: list[Future[None]] = []
    for task in tasks[1:]:
        try:
            futures.append(_pool().submit(task))
        except RuntimeError:  # The interpreter is shutting down.
            break
    for task in (tasks[0], *tasks[1 + len(futures) :]):
        task()
    for future, task in zip(futures, tasks[1:], strict=False):
        # On a busy machine it is quicker to take a task back than to wait for its thread.
        if future.cancel():
            task()
        else:
            future.result()
