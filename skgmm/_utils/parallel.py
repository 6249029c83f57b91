"""The one place that hands work to joblib, and shows its progress."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from joblib import effective_n_jobs
from joblib.parallel import get_active_backend
from sklearn.utils.parallel import Parallel, delayed

from skgmm._utils.validation import is_integer

T = TypeVar("T")


def check_n_jobs(n_jobs: Any) -> int | None:
    if n_jobs is not None and not (is_integer(n_jobs) and n_jobs != 0):
        raise ValueError(
            "`n_jobs` must be None, a positive integer or -1 for all cores; got "
            f"{n_jobs!r}."
        )
    return n_jobs


def progress_bar(**options: Any) -> Any:
    # In a notebook this import loads the widgets, and can warn.
    from tqdm.auto import tqdm

    return tqdm(**options)


def n_workers(n_jobs: int | None) -> int:
    # Dask would dispatch even one job, and report its whole cluster.
    return 1 if n_jobs == 1 else effective_n_jobs(n_jobs)


def backend_is_default() -> bool:
    """Tell whether the user left joblib on local processes, or is inside a worker."""
    backend = get_active_backend()[0]
    return type(backend).__name__ == "LokyBackend" or bool(backend.nesting_level)


def shares_memory() -> bool:
    """Tell whether workers are threads, which see the same objects."""
    return bool(getattr(get_active_backend()[0], "uses_threads", False))


def parallel_map(
    func: Callable[..., T], tasks: Iterable[tuple[Any, ...]], n_jobs: int | None
) -> Iterator[T]:
    """Yield `func(*task)` for each task, in order."""
    if n_workers(n_jobs) == 1:
        return (func(*task) for task in tasks)
    streams = getattr(get_active_backend()[0], "supports_return_generator", False)
    parallel = Parallel(
        n_jobs, return_as="generator" if streams else "list", batch_size=1
    )
    return iter(parallel(delayed(func)(*task) for task in tasks))
