"""The way of one frame: placed in time, analysed or skipped, decided on, and reported."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from oasis_rt._checks import finite, whole
from oasis_rt.loop import _advice
from oasis_rt.loop._backlog import CatchUp, DeliveryDelay
from oasis_rt.loop._echoes import EchoWatch
from oasis_rt.loop._plane import Plane
from oasis_rt.loop._supervisor import Supervisor
from oasis_rt.loop._timeline import Timeline
from oasis_rt.loop.events import FrameReport, Handling, Trigger
from oasis_rt.loop.safety import Request
from oasis_rt.result import FrameResult


@dataclass(slots=True)
class Passage:
    """What is known so far of the frame that is passing through."""

    plane: Plane
    entered: float
    frame_number: int | None = None
    timestamp: float | None = None
    dropped_before: int = 0
    behind: int = 0  # frames by which it lies before the newest, if it is out of order
    age: float = 0.0
    deadline: float = math.inf
    handling: Handling = "ok"
    result: FrameResult | None = None
    asked: bool = False  # the rules have seen it
    triggers: tuple[Trigger, ...] = ()
    decided: float | None = None


class FramePath:
    """Not thread-safe: the loop lets one call in at a time."""

    def __init__(
        self,
        planes: Mapping[int, Plane],
        supervisor: Supervisor,
        clock: Callable[[], float],
        *,
        deadline: float,
        blanking: bool,
        on_decoded: Callable[[dict[str, float]], object] | None,
    ) -> None:
        self.planes = planes
        self.decoded = {name: math.nan for plane in planes.values() for name in plane.decoded_names}
        self._supervisor, self._clock = supervisor, clock
        self._interlock, self._reporter = supervisor.interlock, supervisor.reporter
        self._deadline, self._blanking, self._on_decoded = deadline, blanking, on_decoded
        self._delay, self._catch_up = DeliveryDelay(), CatchUp(deadline)
        self._acquisition = 0
        self._acquiring = self._restarted = False
        self._last_exposed: float | None = None  # on the host's clock
        self._last_left = -math.inf
        self._echoes = None  # without an output or blanking, no stimulus is taken to reach the frames
        if blanking or self._interlock.output is not None:
            self._echoes = EchoWatch(planes, self._interlock.limits, self._reporter.warn, blanking=blanking)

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
        plane, timeline = passage.plane, passage.plane.timeline
        number = passage.frame_number = None if frame_number is None else whole("frame_number", frame_number)
        timestamp = passage.timestamp = None if timestamp is None else finite("timestamp", timestamp)
        passage.age = 0.0 if age is None else max(finite("age", age), 0.0)
        live = self._interlock.output is not None or timestamp is not None or age is not None
        verdict = "next" if self._restarted else timeline.judge(number, timestamp, passage.entered, live=live)
        if verdict == "old":
            passage.behind = (timeline.number or 0) - (number or 0)
            passage.age = max(passage.age, passage.behind * plane.period)
            return
        exposed = passage.entered - passage.age
        if verdict == "restart" or not self._acquiring:
            self.start()
        if self._restarted:
            self._begin_acquisition(exposed, at_least=timeline.since(timestamp))
        if lost := plane.timeline.advance(number, timestamp):
            passage.dropped_before = lost
            plane.pass_time(lost)
            self._reporter.warn("Some frames never arrived: the microscope's frame numbers have gaps.")
        if timestamp is not None:
            self._pause(plane, plane.timeline.pause_before("microscope", timestamp, 1 + lost))
        elif age is not None:
            self._pause(plane, plane.timeline.pause_before("host", exposed, 1 + lost))
        plane.tick += 1

    def _begin_acquisition(self, exposed: float, *, at_least: float) -> None:
        self._restarted, self._delay = False, DeliveryDelay()
        if self._last_exposed is not None:
            self._acquisition += 1
            pause = max(exposed - self._last_exposed, at_least)
            for plane in self.planes.values():
                plane.timeline = Timeline(plane.frame_rate)
                plane.pass_time(round(pause * plane.frame_rate) - 1)

    def _pause(self, finder: Plane, seconds: float) -> None:
        for plane in self.planes.values() if seconds else ():
            plane.pass_time(round(seconds * plane.frame_rate))
            if plane is not finder:
                plane.timeline.allow_for(seconds)

    def date(self, passage: Passage, backlog: int | None, *, has_age: bool) -> None:
        """Find the frame's age, believing whichever fact makes it oldest, and so its deadline."""
        if passage.behind:
            return
        period = passage.plane.period / len(self.planes)
        ages = [passage.age] if has_age else []
        if passage.timestamp is not None:
            awaited = passage.entered - self._last_left > period / 4
            ages.append(self._delay.age(passage.timestamp, passage.entered, awaited=awaited))
        if backlog is not None:
            ages.append(finite("backlog", backlog) * period)
        if ages or self._interlock.output is not None:  # else a replay, which wall time must not change
            passage.age = max([0.0, *ages])
            passage.deadline = passage.entered - passage.age + self._deadline
        self._last_exposed = passage.entered - passage.age

    def analyse(self, passage: Passage, frame: Any, lit: bool) -> None:
        plane = passage.plane
        if passage.behind:
            passage.handling, passage.result = "dropped", plane.unseen(-passage.behind)
            return
        if lit or plane.lit:
            passage.handling = "blanked"
        elif self._catch_up.should_drop(passage.age, plane.period / len(self.planes)):
            passage.handling = "dropped"
        else:
            result = plane.source.process(frame, on_result=partial(self._decide, passage))
            self._decide(passage, result)  # for a source that had no reason to call back
            self._catch_up.analysed(self._clock() - passage.entered)
            return
        self._decide(passage, plane.source.skip())

    def _decide(self, passage: Passage, result: FrameResult) -> None:
        """Everything between the spikes and the pulses. It acts once for each frame."""
        if passage.result is not None:
            return
        plane = passage.plane
        passage.result = result = plane.take(result)
        usable = result.status == "ok" and plane.is_warm(result)
        try:
            for decoding in plane.decodings:
                self.decoded.update(decoding.step(result if usable else None, plane.tick))
            passage.asked = usable
            if usable and (requests := self._ask(plane, result)):
                self._supervisor.check_output()  # the last pulse may have overrun
                frame_time = plane.tick / plane.frame_rate
                passage.triggers = self._interlock.release(requests, frame_time, passage.deadline)
        except Exception as error:
            self._supervisor.fail("The triggers could not be sent", error)
        passage.decided = self._clock()
        if passage.handling == "ok" and passage.decided > passage.deadline:
            passage.handling = "late"
        if self._blanking:
            self._blank(passage.triggers, passage.age + passage.decided - passage.entered)
        if self._on_decoded is not None and plane.decodings:
            try:
                self._on_decoded(dict(self.decoded))
            except Exception as error:
                self._supervisor.fail("on_decoded failed", error)

    def _ask(self, plane: Plane, result: FrameResult) -> list[Request]:
        requests, output = [], self._interlock.output
        result = plane.without_old_spikes(result, self._deadline)
        for running in plane.rules:
            try:
                if request := running.ask(result, plane.tick, self.decoded):
                    if output is not None and request.pulse is not running.rule.pulse:
                        output.check(request.line, request.pulse)
                    requests.append(request)
            except Exception as error:
                self._supervisor.fail(f"Rule {running.name!r} failed", error)
        return requests

    def _blank(self, triggers: Iterable[Trigger], delay: float) -> None:
        """`delay` is the time from the end of the frame's exposure to the start of its pulses."""
        for trigger in triggers:
            limits = self._interlock.limits[trigger.line]
            if limits.light and trigger.outcome in ("sent", "dry run"):
                start = delay if trigger.sent else 0.0
                for plane in self.planes.values():
                    plane.light(start + trigger.pulse.duration + limits.afterglow)

    def report(self, passage: Passage) -> FrameReport:
        plane = passage.plane
        result = passage.result or plane.skip_after_failure()
        self._supervisor.check_output()
        self._look_for_mistakes(passage)
        if passage.behind:
            self._reporter.warn(
                "Some frames came out of order. They fired nothing, and are not in the record."
            )
        elif passage.handling in ("late", "dropped") and plane.is_warm(result):
            self._reporter.warn(
                f"Some frames missed the deadline of {self._deadline:g} s, and fired nothing."
            )
        now = self._last_left = self._clock()
        report = FrameReport(
            index=result.index,
            plane=plane.number,
            time=result.index / plane.frame_rate,
            received=passage.entered - self._reporter.origin,
            latency=(passage.decided or now) - passage.entered,
            duration=now - passage.entered,
            result=result,
            handling=passage.handling,
            dropped_before=passage.dropped_before,
            gap=() if passage.behind else plane.take_gap(),
            triggers=passage.triggers,
            decoded=tuple(self.decoded[name] for name in plane.decoded_names),
            armed=self._interlock.armed,
            age=passage.age,
            acquisition=self._acquisition,
            frame_number=passage.frame_number,
            timestamp=passage.timestamp,
        )
        if passage.behind:
            self._reporter.tally.out_of_order += 1
        else:
            self._reporter.frame(report)
        return report

    def _look_for_mistakes(self, passage: Passage) -> None:
        if passage.asked and self._echoes is not None:
            self._echoes.frame(passage.plane, passage.triggers)
        for trigger in passage.triggers:
            if trigger.outcome == "closed" and not self._supervisor.closed:
                self._reporter.warn("The output has been closed, so no pulse is sent.")
            limits = self._interlock.limits[trigger.line]  # a custom rule's pulse is not known beforehand
            for advice in _advice.about_pulse(trigger.rule, trigger.line, trigger.pulse, limits):
                self._reporter.warn(advice, topic=("pulse", trigger.rule))
