"""The threads that BLAS may use, lent to whole blocks of work.

BLAS gains nothing from threads on thin matrices. Blocks do, and their results do not
depend on how many threads there are. Such work multiplies with `np.dot`: for a small
result, `@` keeps other threads waiting.
"""

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from contextvars import copy_context
from functools import cache
from threading import Lock
from typing import Any

from threadpoolctl import ThreadpoolController

from skgmm._utils.linalg import Array

# Further threads would only wait for memory, or for the interpreter.
MOST_THREADS = 4

_LOCK = Lock()
# The limit in force, once for each caller that is inside `one_thread`.
_LIMITS: list[Any] = []


@cache
def _pools(kind: str) -> ThreadpoolController:
    return ThreadpoolController().select(user_api=kind)


@contextmanager
def one_thread() -> Iterator[int]:
    """Hold native libraries to one thread, and yield how many BLAS had.

    BLAS has one limit for the whole process, so the last caller to leave lifts it.
    """
    with _LOCK:
        blas = _pools("blas")
        count = min((pool.num_threads or 1 for pool in blas.lib_controllers), default=1)
        _LIMITS.append(_LIMITS[0] if _LIMITS else blas.limit(limits=1))
    try:
        with _pools("openmp").limit(limits=1):
            yield count
    finally:
        with _LOCK:
            limit = _LIMITS.pop()
            if not _LIMITS:
                limit.restore_original_limits()


def map_in_threads(
    func: Callable[[Any], Any], items: Iterable[Any]
) -> Generator[Any, None, None]:
    """Yield each `func(item)`, in order."""
    # The context holds NumPy's error state, and whether warnings are silenced.
    context = copy_context()
    with one_thread() as count, ThreadPoolExecutor(min(count, MOST_THREADS)) as pool:
        each = pool.map if count > 1 else map
        yield from each(lambda item: context.copy().run(func, item), items)


def sum_in_threads(func: Callable[[Any], Array], items: Sequence[Any]) -> Array:
    """Return the sum of `func(item)`, added in order."""
    with closing(map_in_threads(func, items)) as terms:
        return sum(terms, next(terms))
