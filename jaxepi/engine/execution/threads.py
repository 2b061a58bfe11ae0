"""A pool of threads that does not keep Python from ending.

The standard pool is joined at exit, so after Ctrl-C a script would last as long as a GPU's kernel
or a call of SciPy's, neither of which can be stopped.
"""

import atexit
import contextlib
import queue
import threading
import time
import weakref
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, wait
from typing import Any, TypeVar

Result = TypeVar("Result")
_SECONDS_TO_FINISH = 2.0
_threads: weakref.WeakSet[threading.Thread] = weakref.WeakSet()


class Pool:
    """Up to `size` threads, each of which calls `prepare` first."""

    def __init__(self, size: int, name: str, prepare: Callable[[], Any] = lambda: None) -> None:
        self._size, self._name, self._prepare = size, name, prepare
        self._tasks: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._lock, self._started, self._closed = threading.Lock(), 0, False

    def submit(self, work: Callable[..., Result], *arguments: Any) -> Future[Result]:
        future: Future[Result] = Future()
        with self._lock:
            if self._closed:
                raise CancelledError
            self._tasks.put((future, work, arguments))
            if self._started < self._size:
                self._started += 1
                thread = threading.Thread(target=self._serve, name=self._name, daemon=True)
                _threads.add(thread)
                thread.start()
        return future

    def close(self) -> None:
        """Cancel what has not begun, and wait for nothing."""
        with self._lock:
            self._closed = True
            with contextlib.suppress(queue.Empty):
                while task := self._tasks.get_nowait():
                    task[0].cancel()
            for _ in range(self._started):
                self._tasks.put(None)

    def _serve(self) -> None:
        self._prepare()
        while task := self._tasks.get():
            _carry_out(*task)
            del task  # Or it would hold its arrays while the thread waits.


def awaited(future: Future[Result]) -> Result:
    """In short waits: Ctrl-C may be handed to any thread, and then wakes no other."""
    while not future.done():
        wait([future], timeout=0.1)
    return future.result()


def _carry_out(future: Future[Any], work: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
    if future.set_running_or_notify_cancel():
        try:
            future.set_result(work(*arguments))
        except BaseException as error:
            future.set_exception(error)


@atexit.register
def _let_threads_finish() -> None:
    """A thread that comes back from native code while Python shuts down can crash it."""
    deadline = time.monotonic() + _SECONDS_TO_FINISH
    for thread in list(_threads):
        if thread.is_alive():
            thread.join(max(deadline - time.monotonic(), 0))
