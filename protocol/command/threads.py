"""A pool of threads that still works while the interpreter exits.

Python's own pools stop as soon as the main thread ends. A service that its host forgot to close is closed after
that, and must still write out what it has and wait for its workers.
"""

import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from queue import SimpleQueue
from typing import Any, TypeVar

T = TypeVar("T")


class Threads(ThreadPoolExecutor):
    """Up to ``most`` daemon threads, which each call ``prepare`` first. Only asyncio needs it to be a subclass."""

    def __init__(self, most: int, name: str, prepare: Callable[[], None] = lambda: None) -> None:
        self._most = most
        self._name = name
        self._prepare = prepare
        self._jobs: SimpleQueue[tuple[Future[Any], Callable[[], Any]] | None] = SimpleQueue()
        self._unfinished: set[Future[Any]] = set()
        self._started: list[threading.Thread] = []

    def submit(self, function: Callable[..., T], /, *arguments: Any, **keywords: Any) -> Future[T]:
        """Only one thread, the loop's, may call it."""
        result: Future[T] = Future()
        self._unfinished.add(result)
        result.add_done_callback(self._unfinished.discard)
        job = result, partial(function, *arguments, **keywords)
        if len(self._started) < min(len(self._unfinished), self._most):
            thread = threading.Thread(target=self._work, name=self._name, daemon=True)
            try:
                thread.start()
                self._started.append(thread)
            except RuntimeError:  # Python 3.12 starts no thread as it exits.
                if not self._started:
                    _run(*job)
                    return result
        self._jobs.put(job)
        return result

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        for _ in self._started:
            self._jobs.put(None)
        for thread in self._started if wait else ():
            thread.join()

    def _work(self) -> None:
        self._prepare()
        while job := self._jobs.get():
            _run(*job)


def _run(result: Future[T], function: Callable[[], T]) -> None:
    if result.set_running_or_notify_cancel():
        try:
            result.set_result(function())
        except BaseException as error:
            result.set_exception(error)
