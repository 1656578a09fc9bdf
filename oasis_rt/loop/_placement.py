"""Placing a frame in time: in which acquisition, after what gap, and how old it is."""

from collections.abc import Mapping

from oasis_rt._checks import finite, whole
from oasis_rt.loop._passage import Passage
from oasis_rt.loop._plane import Plane
from oasis_rt.loop._timeline import Timeline
from oasis_rt.loop._turns import Turns
from oasis_rt.loop.backlog import DeliveryDelay
from oasis_rt.loop.safety.supervisor import Supervisor


class Placement:
    """Keeps the clocks of all planes."""

    def __init__(
        self, planes: Mapping[int, Plane], supervisor: Supervisor, turns: Turns, deadline: float
    ) -> None:
        self.acquisition = 0
        self._planes, self._turns, self._deadline = planes, turns, deadline
        self._supervisor, self._reporter = supervisor, supervisor.reporter
        self._has_output = supervisor.interlock.output is not None
        self._delay = DeliveryDelay()
        self._acquiring = self._restarted = False
        self._last_exposed: float | None = None  # on the host's clock

    def start(self) -> None:
        if self._acquiring and self._restarted:
            return
        self._acquiring = self._restarted = True
        self._reporter.notice("started", "The acquisition started.")

    def stop(self) -> None:
        if self._acquiring:
            self._acquiring = False
            self._supervisor.all_low()
            self._reporter.notice("stopped", "The acquisition stopped.")

    def place(
        self, passage: Passage, frame_number: int | None, timestamp: float | None, age: float | None
    ) -> None:
        """Advance the plane's frame time, over any pause and any frames that never came."""
        self._turns.before_placing(passage)
        plane, timeline = passage.plane, passage.plane.timeline
        number = passage.frame_number = None if frame_number is None else whole("frame_number", frame_number)
        timestamp = passage.timestamp = None if timestamp is None else finite("timestamp", timestamp)
        passage.age = 0.0 if age is None else max(finite("age", age), 0.0)
        live = self._has_output or timestamp is not None or age is not None
        verdict = "next" if self._restarted else timeline.judge(number, timestamp, passage.entered, live=live)
        if verdict == "old":
            passage.behind = (timeline.number or 0) - (number or 0)
            passage.age = max(passage.age, passage.behind * plane.period)
            return
        exposed = passage.entered - passage.age
        if verdict == "restart" or self._restarted or not self._acquiring:
            self._turns.until_first(passage)  # as it moves the clocks of all planes
            self.start()
            self._begin_acquisition(exposed, at_least=timeline.since(timestamp))
        if lost := plane.timeline.advance(number, timestamp):
            passage.dropped_before = lost
            plane.pass_time(lost)
            self._reporter.warn("Some frames never arrived: the microscope's frame numbers have gaps.")
        if timestamp is not None:
            self._pause(passage, plane.timeline.pause_before("microscope", timestamp, 1 + lost))
        elif age is not None:
            self._pause(passage, plane.timeline.pause_before("host", exposed, 1 + lost))
        plane.tick += 1

    def _begin_acquisition(self, exposed: float, *, at_least: float) -> None:
        self._restarted, self._delay = False, DeliveryDelay()
        if self._last_exposed is not None:
            self.acquisition += 1
            pause = max(exposed - self._last_exposed, at_least)
            for plane in self._planes.values():
                plane.timeline = Timeline(plane.frame_rate)
                plane.pass_time(round(pause * plane.frame_rate) - 1)

    def _pause(self, finder: Passage, seconds: float) -> None:
        if not seconds:
            return
        self._turns.until_first(finder)
        for plane in self._planes.values():
            plane.pass_time(round(seconds * plane.frame_rate))
            if plane is not finder.plane:
                plane.timeline.allow_for(seconds)

    def date(self, passage: Passage, backlog: int | None, *, has_age: bool) -> None:
        """Find the frame's age, believing whichever fact makes it oldest, and so its deadline."""
        passage.placed = True
        if passage.behind:
            return
        period = passage.plane.period / len(self._planes)
        ages = [passage.age] if has_age else []
        if passage.timestamp is not None:
            awaited = passage.idle > period / 4
            ages.append(self._delay.age(passage.timestamp, passage.entered, awaited=awaited))
        if backlog is not None:
            ages.append(finite("backlog", backlog) * period)
        if ages or self._has_output:  # else a replay, which wall time must not change
            passage.age = max(0.0, *ages) if ages else 0.0
            passage.deadline = passage.entered - passage.age + self._deadline
        self._last_exposed = passage.entered - passage.age
