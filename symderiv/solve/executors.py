"""Run tasks on threads, a `concurrent.futures` executor or a Dask client, and keep their order."""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Executor, Future, wait
from typing import Any, TypeVar

from symderiv.errors import SimulationError

T = TypeVar("T")
R = TypeVar("R")
TASKS_IN_FLIGHT = 512


def as_executor(executor: Any) -> Executor:
    if hasattr(executor, "get_executor"):  # a Dask client, which reruns what a lost worker held
        return executor.get_executor(pure=False)
    if not hasattr(executor, "submit"):
        raise SimulationError(
            "executor must be a concurrent.futures executor or a Dask client, but is "
            f"{executor!r:.80}."
        )
    return executor


def in_order(
    executor: Executor,
    work: Callable[[T], R],
    tasks: Iterable[T],
    in_flight: int = TASKS_IN_FLIGHT,
    tick: Callable[[], None] = lambda: None,
) -> Generator[R, None, None]:
    """Each task's result. Only `in_flight` wait at a time, so memory does not grow with them.

    The wait is cut into short ones, between which `tick` runs and Ctrl-C is noticed.
    """
    waiting: deque[Future[R]] = deque()

    def oldest() -> R:
        while not waiting[0].done():
            wait([waiting[0]], timeout=0.1)
            tick()
        return waiting.popleft().result()

    try:
        for task in tasks:
            waiting.append(executor.submit(work, task))
            if len(waiting) >= in_flight:
                yield oldest()
        while waiting:
            yield oldest()
    finally:
        for future in waiting:
            future.cancel()
