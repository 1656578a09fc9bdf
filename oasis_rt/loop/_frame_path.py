"""The way of one frame: from the microscope to the pulse, and on to the record."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from oasis_rt.events import FrameReport, Handling, Trigger
from oasis_rt.loop._marks import Marks
from oasis_rt.loop._passage import Passage
from oasis_rt.loop._placement import Placement
from oasis_rt.loop._plane import Plane
from oasis_rt.loop._turns import Turns
from oasis_rt.loop.backlog import CatchUp
from oasis_rt.loop.rules.running import Request
from oasis_rt.loop.safety import advice
from oasis_rt.loop.safety.echoes import EchoWatch
from oasis_rt.loop.safety.supervisor import Supervisor
from oasis_rt.result import FrameResult


class FramePath:
    """Call it with the lock of its `turns` held."""

    def __init__(
        self,
        planes: Mapping[int, Plane],
        supervisor: Supervisor,
        turns: Turns,
        clock: Callable[[], float],
        *,
        deadline: float,
        blanking: bool,
        on_decoded: Callable[[dict[str, float]], object] | None,
    ) -> None:
        self.planes = planes
        self.placement = Placement(planes, supervisor, turns, deadline)
        self.marks = Marks(planes, supervisor.reporter)
        self.decoded = {name: math.nan for plane in planes.values() for name in plane.decoded_names}
        self._supervisor, self._turns, self._clock = supervisor, turns, clock
        self._interlock, self._reporter = supervisor.interlock, supervisor.reporter
        self._deadline, self._blanking, self._on_decoded = deadline, blanking, on_decoded
        self._catch_up = CatchUp(deadline)
        self._echoes = None  # without an output or blanking, no stimulus is taken to reach the frames
        if blanking or self._interlock.output is not None:
            self._echoes = EchoWatch(planes, self._interlock.limits, self._reporter.warn, blanking=blanking)

    def carry(
        self,
        passage: Passage,
        frame: Any,
        frame_number: int | None,
        timestamp: float | None,
        age: float | None,
        backlog: int | None,
        lit: bool,
    ) -> FrameReport:
        """Place in time, analyse, apply the rules and send. Learning and reporting wait for the pulse."""
        plane, pipeline = passage.plane, passage.plane.pipeline
        try:
            self.placement.place(passage, frame_number, timestamp, age)
            self.placement.date(passage, backlog, has_age=age is not None)
            if passage.behind:
                passage.handling, passage.result = "dropped", plane.unseen(-passage.behind)
            elif reason := self._reason_to_skip(passage, lit):
                passage.handling = reason
                self._send(passage, self._apply_rules(passage, plane.source.skip()))
            elif pipeline is None:
                self._through_other_source(passage, frame)
            else:
                with self._turns.overlapping():
                    result = pipeline._analyse(frame)  # register, fit, infer spikes
                requests = self._apply_rules(passage, result)
                self._send(passage, requests)
                with self._turns.overlapping():
                    pipeline._learn(result)
        except Exception as error:
            passage.handling = "failed"
            self._supervisor.fail("The analysis failed", error)
        return self._report(passage)

    def _reason_to_skip(self, passage: Passage, lit: bool) -> Handling | None:
        if lit or passage.plane.lit:
            return "blanked"
        period = passage.plane.period / len(self.planes)
        return "dropped" if self._catch_up.should_drop(passage.age, period) else None

    def _through_other_source(self, passage: Passage, frame: Any) -> None:
        """A user's source has only `process`, which may call back before it learns."""

        def respond(result: FrameResult) -> None:
            if passage.result is None:
                self._send(passage, self._apply_rules(passage, result))

        respond(passage.plane.source.process(frame, on_result=respond))

    def _apply_rules(self, passage: Passage, result: FrameResult) -> list[Request]:
        """Decoders step on every frame. Rules see only those that were analysed, after the warm-up."""
        self._turns.before_deciding(passage)
        plane = passage.plane
        passage.result = result = plane.take(result)
        usable = result.status == "ok" and plane.is_warm(result)
        try:
            for decoding in plane.decodings:
                self.decoded.update(decoding.step(result if usable else None, plane.tick))
            passage.asked = usable
            return self._ask(plane, result) if usable and plane.rules else []
        except Exception as error:
            self._supervisor.fail("The triggers could not be sent", error)
            return []

    def _send(self, passage: Passage, requests: list[Request]) -> None:
        """The pulses that the interlock lets through, and then the decoders' outputs."""
        plane = passage.plane
        if requests:
            try:
                self._supervisor.check_output()  # the last pulse may have overrun
                frame_time = plane.tick / plane.frame_rate
                passage.triggers = self._interlock.release(requests, frame_time, passage.deadline)
            except Exception as error:
                self._supervisor.fail("The triggers could not be sent", error)
        passage.decided = self._clock()
        if passage.handling == "ok" and passage.decided > passage.deadline:
            passage.handling = "late"
        if self._blanking and passage.triggers:
            self._blank(passage.triggers, passage.age + passage.decided - passage.entered)
        if self._on_decoded is not None and plane.decodings:
            try:
                self._on_decoded(dict(self.decoded))
            except Exception as error:
                self._supervisor.fail("on_decoded failed", error)

    def _ask(self, plane: Plane, result: FrameResult) -> list[Request]:
        requests, output, switches = [], self._interlock.output, self._interlock.switches
        result = plane.without_old_spikes(result, self._deadline)
        for running in plane.rules:
            try:
                if request := running.ask(result, plane.tick, self.decoded, on=switches[running.name]):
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

    def _report(self, passage: Passage) -> FrameReport:
        self._turns.until_first(passage)
        plane = passage.plane
        if passage.handling in ("ok", "late"):
            self._catch_up.analysed(self._clock() - passage.entered)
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
        now = self._clock()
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
            decoded=tuple(map(self.decoded.__getitem__, plane.decoded_names)),
            armed=self._interlock.armed,
            age=passage.age,
            acquisition=self.placement.acquisition,
            frame_number=passage.frame_number,
            timestamp=passage.timestamp,
        )
        if passage.behind:
            self._reporter.tally.out_of_order += 1
        else:
            self.marks.frame(report)
            self._reporter.frame(report)
        return report

    def _look_for_mistakes(self, passage: Passage) -> None:
        if passage.asked and self._echoes is not None:
            self._echoes.frame(passage.plane, passage.triggers)
        for trigger in passage.triggers:
            if trigger.outcome == "closed" and not self._supervisor.closed:
                self._reporter.warn("The output has been closed, so no pulse is sent.")
            limits = self._interlock.limits[trigger.line]  # a custom rule's pulse is not known beforehand
            for text in advice.about_pulse(trigger.rule, trigger.line, trigger.pulse, limits):
                self._reporter.warn(text, topic=("pulse", trigger.rule))
