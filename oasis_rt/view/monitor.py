"""A live page on loopback that follows a closed loop, and can disarm it."""

import itertools
import threading
import time
from collections import deque
from collections.abc import Iterator
from typing import Self, TypeVar

from oasis_rt._checks import flag, whole
from oasis_rt.events import FrameReport, Mark, Notice, RunStart
from oasis_rt.loop.reporting.summary import Tally
from oasis_rt.loop.rules import OnSpike
from oasis_rt.loop.safety.remote import Remote
from oasis_rt.view import _feed
from oasis_rt.view._packing import Json
from oasis_rt.view._page import to_json
from oasis_rt.view._server import Broadcast, Server

__all__ = ["Monitor"]

_FRAMES_INTERVAL = 0.5  # seconds between updates of the traces
_FIELD_INTERVAL = 3.0  # and of the image and the outlines
_IDLE = 0.5  # seconds after which the page is updated even if no frame, or no gap between two, has come
_SLOWEST = 2.0  # or a little over a frame period, up to this; the page gives up after 3 s
_WORK_PER_FRAME = 0.001  # seconds after which no further step is begun
_CLEARANCE = 0.005  # seconds before the next frame is due, from which no work is begun
_BACKLOG = 1024  # frames that wait to be shown; older ones become a gap in the traces
_NOTICES = 20

Event = TypeVar("Event")


class Monitor:
    """Pass it in a loop's `observers`, or to `loop.attach`, and open `url` in a browser.

    It listens on `port` of 127.0.0.1, or on any free one, from now until the loop closes it. `url` holds a
    secret, with which the page can disarm the loop, and arm it too if `arming` is True.

    Python threads take turns, so any work here could hold up a trigger. It is therefore done in short
    steps just after a frame, when the next is furthest away, and the browser asks for nothing in between.
    """

    def __init__(self, *, port: int = 0, arming: bool = False) -> None:
        if whole("the monitor's port", port) > 65535:
            raise ValueError(f"the monitor's port must be at most 65535, not {port}")
        self.fault: str | None = None
        self._broadcast = Broadcast()
        self._remote = Remote("asked for on the monitor")
        commands = {"disarm": self._remote.disarm} | (
            {"arm": self._remote.arm} if flag("arming", arming) else {}
        )
        try:
            self._server = Server(port, self._broadcast, commands)
        except OSError as error:
            raise OSError(f"the monitor cannot use port {port}: {error.strerror or error}") from error
        self.url = self._server.url
        self._reports: deque[FrameReport] = deque(maxlen=_BACKLOG)
        self._marks: deque[Mark] = deque(maxlen=_BACKLOG)
        self._notices: tuple[Notice, ...] = ()  # newest first
        self._frame_done = threading.Event()
        self._publisher: threading.Thread | None = None
        self._armed = self._closed = False
        self._next_frame = 0.0  # when it is due
        threading.Thread(
            target=self._server.serve_forever, name="oasis_rt monitor server", daemon=True
        ).start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def start(self, run: RunStart) -> None:
        if self._publisher is not None or self._closed:
            raise ValueError("a Monitor follows one loop only: make a new one")
        self._armed, self._controls = run.armed, run.controls
        if run.controls is not None:
            self._remote.connect(run.controls)
        self._period = 1 / sum(pipeline.frame_rate for pipeline in run.pipelines.values())
        # A tally reads only a rule's line and plane, so any kind of rule can stand in for the real one.
        described = run.settings.get("rules", ())
        rules = {rule["name"]: OnSpike(channel=rule["channel"], plane=rule["plane"]) for rule in described}
        self._tally = Tally(rules, run.pipelines)
        self._post(_feed.run_message(run))
        self._post_frames()
        self._publisher = threading.Thread(
            target=self._publish, args=(run,), name="oasis_rt monitor", daemon=True
        )
        self._publisher.start()

    def frame(self, report: FrameReport) -> None:
        self._tally.add(report)
        self._reports.append(report)
        self._next_frame = time.perf_counter() - report.duration - report.age + self._period
        self._frame_done.set()

    def notice(self, notice: Notice) -> None:
        if notice.kind in ("armed", "disarmed"):
            self._armed = notice.kind == "armed"
        if notice.kind in ("fault", "warning", "disarmed", "armed"):
            self._notices = (notice, *self._notices[: _NOTICES - 1])

    def marked(self, mark: Mark) -> None:
        self._marks.append(mark)

    def close(self) -> None:
        """Show the final state on open pages, and stop listening."""
        if self._closed:
            return
        self._closed = True
        self._frame_done.set()
        if self._publisher is not None:
            self._publisher.join()
        self._broadcast.close()
        self._server.shutdown()
        self._server.server_close()

    def _publish(self, run: RunStart) -> None:
        field: Iterator[Json | None] | None = None
        frames_due = field_due = 0.0
        try:
            while not self._closed:
                now = self._await_gap()
                if now >= frames_due:
                    self._post_frames()
                    frames_due = now + _FRAMES_INTERVAL
                if field is None and now >= field_due and self._broadcast.viewers:
                    field, field_due = self._field_steps(run), now + _FIELD_INTERVAL
                if field is not None and self._advance(field, until=now + _WORK_PER_FRAME):
                    field = None
            for message in self._field_steps(run) if self._broadcast.viewers else ():
                self._post(message)
            self._post_frames()
        except Exception as error:
            self.fault = f"The monitor has stopped updating ({type(error).__name__}: {error})."

    def _await_gap(self) -> float:
        """Wait until a frame has just ended and the next is not close. Returns the time."""
        give_up = time.perf_counter() + min(max(_IDLE, 1.5 * self._period), _SLOWEST)
        while True:
            self._frame_done.clear()
            if not self._closed:
                self._frame_done.wait(give_up - time.perf_counter())
            now = time.perf_counter()
            if self._closed or now >= give_up or now < self._next_frame - _CLEARANCE:
                return now

    def _field_steps(self, run: RunStart) -> Iterator[Json | None]:
        return itertools.chain.from_iterable(itertools.starmap(_feed.field_steps, run.pipelines.items()))

    def _advance(self, steps: Iterator[Json | None], *, until: float) -> bool:
        """Take one step, and more while there is time. True once all are done."""
        for message in steps:
            self._post(message)
            if time.perf_counter() > until:
                return False
        return True

    def _post_frames(self) -> None:
        for message in (
            *_feed.frame_messages(_taken(self._reports)),
            *_feed.mark_messages(_taken(self._marks)),
        ):
            self._broadcast.post(to_json(message))
        summary = self._tally.summary(unrecorded=0, fault=None, ended=self._closed)
        status = _feed.status_message(summary, self._notices, armed=self._armed, closed=self._closed)
        self._post(status if self._controls is None else status | _feed.loop_state(self._controls))

    def _post(self, message: Json | None) -> None:
        """Post a message that replaces the last of its kind."""
        if message is not None:
            self._broadcast.post(to_json(message), topic=(message["kind"], message.get("plane")))


def _taken(waiting: deque[Event]) -> list[Event]:
    """Those that wait now, while another thread may add more."""
    return [waiting.popleft() for _ in range(len(waiting))]
