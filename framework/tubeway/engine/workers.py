"""One function over many items: in this process, on the local cores, or on a Dask cluster."""

import os
import signal
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent import futures
from contextlib import closing, suppress
from functools import cache, lru_cache
from itertools import chain, islice
from threading import Lock, Thread
from typing import Any

from tubeway.engine.session import current, session
from tubeway.errors import InputError, TubewayError
from tubeway.numerics.settings import chosen_integrator, workers

_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
TASKS_PER_CORE = 4  # tasks in flight for each core, so that none waits for its next
_task_lock = Lock()  # SPICE and compiled integrators are not safe among a Dask worker's threads


def map_in_order(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
    """`function` of each item, in the items' order."""
    early, due = dict[int, Any](), 0
    with closing(map_as_completed(function, items)) as batches:
        for batch in batches:
            early.update(batch)
            while due in early:
                yield early.pop(due)
                due += 1


def map_as_completed(
    function: Callable[[Any], Any], items: Iterable[Any]
) -> Generator[Any, None, None]:
    """Each item's index and `function` of it, in lists of those that have just ended.

    Items are drawn only as they are needed.
    """
    now, numbered = current(), enumerate(items)
    first = list(islice(numbered, 2))
    numbered_all = chain(first, numbered)
    if not now.scheduler and (len(first) < 2 or workers() == 1):
        yield from ([(index, function(item))] for index, item in numbered_all)
        return
    import cloudpickle

    job = cloudpickle.dumps((function, chosen_integrator(), now.seed))
    if now.scheduler:
        yield from _on_cluster(job, numbered_all, now.scheduler)
    else:
        yield from _on_cores(job, numbered_all, workers())


def _on_cores(job: bytes, numbered: Iterator[tuple[int, Any]], count: int) -> Iterator[Any]:
    import loky

    pool = loky.get_reusable_executor(
        count, timeout=60, env=_ONE_THREAD, initializer=_initialize_worker, initargs=(os.getpid(),)
    )
    running: set[futures.Future[Any]] = set()
    try:
        while True:
            more = islice(numbered, TASKS_PER_CORE * count - len(running))
            running |= {pool.submit(_run_task, job, *pair) for pair in more}
            if not running:
                return
            done, running = futures.wait(running, return_when=futures.FIRST_COMPLETED)
            yield [future.result() for future in done]
    except loky.BrokenProcessPool as error:
        raise TubewayError(
            f"A worker process died, perhaps for want of memory. Try --workers 1. ({error})"
        ) from error
    finally:
        if not all(future.done() for future in running):
            pool.shutdown(wait=True, kill_workers=True)


def _initialize_worker(parent: int) -> None:
    """Leave interrupts and standard output to the parent, and do not outlive it."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.dup2(2, 1)
    if os.name == "posix":
        Thread(target=watch, daemon=True).start()


@cache
def connect(address: str) -> Any:
    """A client of the Dask scheduler at `address`."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask. Install tubeway's extra 'cluster'.") from None
    try:
        return Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at '{address}' ({error}). Start one with `dask scheduler`."
        ) from None


def _on_cluster(job: bytes, numbered: Iterator[tuple[int, Any]], address: str) -> Iterator[Any]:
    from distributed import KilledWorker, as_completed
    from distributed.comm import CommClosedError

    client = connect(address)
    try:
        client.wait_for_workers(1, timeout=300)
    except TimeoutError:
        raise TubewayError(f"'{address}' has no workers. Start some: `dask worker`.") from None
    # As a task, unlike scattered data, the job outlives the workers that hold it.
    shared = client.submit(bytes, job, pure=False)
    running = as_completed(loop=client.loop)
    try:
        while True:
            room = TASKS_PER_CORE * max(sum(client.nthreads().values()), 2) - running.count()
            if more := list(islice(numbered, max(room, 0))):
                indices, items = zip(*more, strict=True)
                boxed = [_Box(item) for item in items]
                running.update(
                    client.map(_run_task, [shared] * len(more), indices, boxed, pure=False)
                )
            if running.is_empty():
                return
            yield client.gather(running.next_batch())
    except KilledWorker as error:
        raise TubewayError(f"One task killed several workers. See their logs. ({error})") from error
    except Exception as error:
        lost = isinstance(error, CommClosedError | futures.CancelledError)
        if client.status == "running" and not lost:
            raise
        connect.cache_clear()
        raise TubewayError(
            f"The Dask scheduler at '{address}' was lost. Start it, and run again with --reuse."
        ) from error
    finally:
        if client.status == "running":
            with suppress(OSError):
                client.cancel([shared])


class _Box:
    """Keeps Dask from looking for tasks inside an item."""

    def __init__(self, item: Any) -> None:
        self.item = item


@lru_cache(maxsize=1)
def _load_job(job: bytes) -> Any:
    import cloudpickle

    return cloudpickle.loads(job)


def _run_task(job: bytes, index: int, item: Any) -> tuple[int, Any]:
    with _task_lock:
        function, integrator, seed = _load_job(job)
        with session(integrator=integrator, seed=seed, workers=1):
            return index, function(item.item if isinstance(item, _Box) else item)
