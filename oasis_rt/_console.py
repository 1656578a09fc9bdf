"""Printing and logging on a thread of their own, since a terminal or a log handler can block for ever."""

import atexit
import contextlib
import logging
import os
import queue
import threading
from collections.abc import Callable

_BACKLOG = 1000  # messages; errors may take as many again
_PATIENCE = 2.0  # seconds


class _Console:
    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        self._jobs: queue.SimpleQueue[Callable[[], object]] = queue.SimpleQueue()
        self._started = threading.Lock()
        self._lost = self._lost_and_told = 0

    def post(self, job: Callable[[], object], *, urgent: bool = False) -> None:
        """Have `job` called soon, after those before it. It never waits."""
        if self._started.acquire(blocking=False):
            with contextlib.suppress(RuntimeError):  # no thread can start while the interpreter ends
                threading.Thread(target=self._work, name="oasis-rt console", daemon=True).start()
        if self._jobs.qsize() < _BACKLOG * (1 + urgent):
            self._jobs.put(job)
        else:
            self._lost += 1

    def flush(self, timeout: float | None = _PATIENCE) -> None:
        if self._started.locked():
            done = threading.Event()
            self._jobs.put(done.set)
            done.wait(timeout)

    def _work(self) -> None:
        while True:
            job = self._jobs.get()
            with contextlib.suppress(Exception):  # a closed terminal has nowhere to say so
                if lost := self._lost - self._lost_and_told:
                    self._lost_and_told += lost
                    logging.getLogger("oasis_rt").warning("The log fell behind, and lacks %d messages.", lost)
                job()


_console = _Console()
post, flush = _console.post, _console.flush
atexit.register(flush)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_console.forget)


def log(logger: logging.Logger, level: int, message: str, error: BaseException | None = None) -> None:
    """As `logger.log`, with the time of this call."""
    raised = None if error is None else (type(error), error, error.__traceback__)
    record = logger.makeRecord(logger.name, level, __file__, 0, "%s", (message,), raised)
    post(lambda: logger.handle(record) if logger.isEnabledFor(level) else None, urgent=level >= logging.ERROR)
