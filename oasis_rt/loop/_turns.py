"""Whose turn it is, when frames pass through one at a time, or several planes' at once."""

import contextlib
import itertools
import queue
import threading
from collections.abc import Callable, Collection, Iterator

from oasis_rt.loop._passage import Passage

_NOTHING = contextlib.nullcontext()


class Turns:
    """One frame at a time: whoever holds `lock` has no other to wait for."""

    def __init__(self) -> None:
        self.lock = threading.RLock()

    @property
    def any_in_hand(self) -> bool:
        """Whether a frame has been handed to a plane's thread, and is not yet reported."""
        return False

    def until_free(self, plane: int) -> None: ...

    def before_placing(self, passage: Passage) -> None: ...

    def before_deciding(self, passage: Passage) -> None: ...

    def until_first(self, passage: Passage) -> None: ...

    def until_idle(self) -> None: ...

    def overlapping(self) -> contextlib.AbstractContextManager[None]:
        return _NOTHING

    def close(self) -> None: ...


class ParallelTurns(Turns):
    """A thread for each plane, with at most one frame in hand. Call its methods with `lock` held.

    Only `overlapping` work runs side by side, and it touches one pipeline alone. Frames are placed, decided
    and reported in the order in which they came, so the results are those of one thread. The oldest never
    waits, so none waits for ever.
    """

    def __init__(self, planes: Collection[int], *, lighting: Collection[int]) -> None:
        """A frame of the planes in `lighting` may set off a stimulus that blanks the next."""
        super().__init__()
        self._changed = threading.Condition(self.lock)
        self._lighting = lighting
        self._in_hand: list[Passage] = []  # oldest first
        self._n_overlapping = 0
        self._jobs: dict[int, queue.SimpleQueue[tuple[Passage, Callable[[], object]] | None]] = {
            plane: queue.SimpleQueue() for plane in planes
        }
        self._threads: dict[int, threading.Thread] = {}

    @property
    def any_in_hand(self) -> bool:
        return bool(self._in_hand)

    def until_free(self, plane: int) -> None:
        self._wait(lambda: all(each.plane.number != plane for each in self._in_hand))

    def hand_over(self, passage: Passage, job: Callable[[], object]) -> None:
        """Have `job` called under the lock on the thread of a plane that is free. It must not raise."""
        plane = passage.plane.number
        if plane not in self._threads:
            thread = threading.Thread(target=self._work, args=(plane,), name="oasis-rt plane", daemon=True)
            thread.start()
            self._threads[plane] = thread
        try:
            self._in_hand.append(passage)
        finally:  # even after Ctrl-C, or it would stay in hand for ever
            self._jobs[plane].put((passage, job))

    def before_placing(self, passage: Passage) -> None:
        def is_settled(earlier: Passage) -> bool:
            return earlier.decided is not None if earlier.plane.number in self._lighting else earlier.placed

        self._wait(lambda: all(map(is_settled, self._before(passage))))

    def before_deciding(self, passage: Passage) -> None:
        self._wait(lambda: all(earlier.decided is not None for earlier in self._before(passage)))

    def until_first(self, passage: Passage) -> None:
        self._wait(lambda: self._in_hand[0] is passage)

    def until_idle(self) -> None:
        """A rule or an observer that calls this is itself in a frame, so it waits only for the pipelines."""
        is_in_frame = threading.current_thread() in self._threads.values()
        self._wait(lambda: not (self._n_overlapping if is_in_frame else self._in_hand))

    @contextlib.contextmanager
    def overlapping(self) -> Iterator[None]:
        self._n_overlapping += 1
        self._changed.notify_all()
        self.lock.release()
        try:
            yield
        finally:
            self.lock.acquire()
            self._n_overlapping -= 1

    def close(self) -> None:
        for jobs in self._jobs.values():
            jobs.put(None)

    def _before(self, passage: Passage) -> Iterator[Passage]:
        return itertools.takewhile(lambda each: each is not passage, self._in_hand)

    def _wait(self, is_ready: Callable[[], bool]) -> None:
        if not is_ready():
            self._changed.notify_all()  # of what this frame has done so far
            self._changed.wait_for(is_ready)

    def _work(self, plane: int) -> None:
        for passage, job in iter(self._jobs[plane].get, None):
            with self.lock:
                try:
                    job()
                finally:
                    self._in_hand.remove(passage)
                    self._changed.notify_all()
