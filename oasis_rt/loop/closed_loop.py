"""The frame callback: analysis, rules and safety between a microscope and a TTL output."""

import math
import os
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from types import MappingProxyType
from typing import Any, Self

import numpy as np

from oasis_rt import _console, _signals
from oasis_rt._checks import finite, flag, non_negative, positive
from oasis_rt.events import FrameReport, Notice, Observer, RunStart
from oasis_rt.files.recorder import Recorder
from oasis_rt.loop import _setup
from oasis_rt.loop._frame_path import FramePath
from oasis_rt.loop._passage import Passage
from oasis_rt.loop._plane import Plane
from oasis_rt.loop._turns import ParallelTurns, Turns
from oasis_rt.loop.reporting import diversion
from oasis_rt.loop.reporting.reporter import Reporter
from oasis_rt.loop.reporting.summary import Summary, Tally
from oasis_rt.loop.rules import Rule
from oasis_rt.loop.rules.decoder import Decoder
from oasis_rt.loop.safety import advice
from oasis_rt.loop.safety.interlock import Interlock, LineLimits
from oasis_rt.loop.safety.supervisor import Supervisor
from oasis_rt.protocols import Output, Source

DEFAULT_DEADLINE = 0.1  # seconds


class ClosedLoop:
    """Call `on_frame` with each frame; pulses leave through `output` when `rules` ask for them.

    `pipeline` is one pipeline, or a list or dict of them by plane. Without an `output` this is a dry
    run, and `summary()` tells how often each rule would fire, even if it starts with `armed=False`.
    `record` is the path of a new record.
    `limits` holds for every line, or is a dict by line. A frame older than `deadline` seconds fires
    nothing. `blanking` skips the frames that a stimulus lights; unless given, it is on if there is an
    output. `on_decoded` gets the outputs of `decoders` by name, on the frame thread.

    With `parallel`, each plane has a thread of its own. `on_frame` then only hands a copy of its frame over,
    and the reports go to the observers alone. The results are the same.

    The loop closes its output and its observers when it is closed, or cannot start. Any thread may call any
    method.
    """

    _clock = staticmethod(time.perf_counter)

    def __init__(
        self,
        pipeline: Source | Sequence[Source] | Mapping[int, Source],
        *,
        rules: Iterable[Rule] = (),
        output: Output | None = None,
        record: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
        armed: bool = True,
        limits: LineLimits | Mapping[int, LineLimits] | None = None,
        deadline: float = DEFAULT_DEADLINE,
        blanking: bool | None = None,
        decoders: Iterable[Decoder] = (),
        on_decoded: Callable[[dict[str, float]], object] | None = None,
        observers: Iterable[Observer] = (),
        parallel: bool = False,
    ) -> None:
        with _setup.freeing_on_failure(output):
            sources, named, decoders = _setup.by_plane(pipeline), _setup.by_name(rules), tuple(decoders)
            _setup.check_decoders(decoders, sources)
            _setup.check_decoder_rates(decoders, sources)
            _setup.check_rules(named, sources, decoders)
            _setup.check_signals(named, decoders, sources)
            if output is not None:
                _setup.check_pulses(named, output)
            if not isinstance(armed, bool) or not isinstance(blanking, bool | None):
                raise TypeError("armed and blanking are True or False; LineLimits sets how long to blank")
            line_limits, deadline = _setup.by_line(limits, named.values()), positive("deadline", deadline)
            blanking = output is not None if blanking is None else blanking
            _setup.prepare(sources)

            self.pipelines: Mapping[int, Source] = MappingProxyType(sources)
            self._settings = _setup.settings(
                sources,
                named,
                line_limits,
                decoders,
                deadline=deadline,
                blanking=blanking,
                dry_run=output is None,
            )
            self._reporter = Reporter(Tally(named, sources), self._clock)
            switches = {name: rule.on for name, rule in named.items()}
            self._supervisor = Supervisor(
                Interlock(output, line_limits, self._clock, armed=armed, switches=switches), self._reporter
            )
            planes = {
                n: Plane(n, source, named, decoders, self._reporter.warn) for n, source in sources.items()
            }
            lighting = {rule.plane for rule in named.values() if blanking and line_limits[rule.channel].light}
            self._turns = ParallelTurns(planes, lighting=lighting) if flag("parallel", parallel) else Turns()
            self._path = FramePath(
                planes,
                self._supervisor,
                self._turns,
                self._clock,
                deadline=deadline,
                blanking=blanking,
                on_decoded=on_decoded,
            )
            self._last_left = -math.inf  # when `on_frame` last returned
            self._diverted = diversion.Diverted(self.warn)
            self._recorder = self._start_observers(observers, record, overwrite)
        if output is not None or record is not None:
            _signals.guard(self)
        for text in advice.about_settings(sources, named, line_limits, decoders):
            self.warn(text)
        self._supervisor.start_watching()

    def _start_observers(
        self, observers: Iterable[Observer], record: str | os.PathLike[str] | None, overwrite: bool
    ) -> Recorder | None:
        try:
            for observer in observers:
                self.attach(observer)
            if record is None:
                return None
            recorder = Recorder(record, overwrite=overwrite)  # last, so that a failed start leaves no file
            self.attach(recorder)
        except BaseException:
            self._reporter.close()
            raise
        return recorder

    def on_frame(
        self,
        frame: Any,
        *,
        plane: int = 0,
        frame_number: int | None = None,
        timestamp: float | None = None,
        age: float | None = None,
        backlog: int | None = None,
        lit: bool = False,
    ) -> FrameReport | None:
        """Analyse a frame and send its triggers. A fault disarms the loop and is reported, never raised.

        Give what the microscope knows. A jump in `frame_number`, which counts the frames of this plane,
        marks lost frames, and a fall an old frame or a new acquisition.
        `timestamp` is the frame's time in seconds on any steady clock, `age` the
        seconds since its exposure ended, and `backlog` the number of frames queued behind it: any of
        these shows that a frame is stale. `lit` blanks a frame that some other stimulus has lit.

        Returns None if the loop is closed, is `parallel`, or has no pipeline for this plane.
        """
        entered, path, turns = self._clock(), self._path, self._turns
        if plane not in path.planes:
            if not self.closed:
                self.warn(f"Plane {plane} has no pipeline, so its frames are not analysed.")
            return None
        facts = frame_number, timestamp, age, backlog, lit
        with turns.lock, self._diverted:
            try:
                turns.until_free(plane)
                if self._supervisor.closed:
                    return None
                passage = Passage(path.planes[plane], entered, idle=entered - self._last_left)
                if not isinstance(turns, ParallelTurns):
                    return path.carry(passage, frame, *facts)
                kept = frame.copy() if isinstance(frame, np.ndarray) else frame  # the buffer may be reused
                turns.hand_over(passage, partial(self._carry_apart, passage, kept, *facts))
                return None
            except BaseException:
                self.disarm("the frame callback was interrupted")
                raise
            finally:
                self._last_left = self._clock()

    def _carry_apart(self, *arguments: Any) -> None:
        """On a plane's own thread, where nobody could catch an exception."""
        try:
            with diversion.Diverted(self.warn):
                self._path.carry(*arguments)
        except BaseException as error:
            self.fail("A plane's thread was interrupted", error)

    def wait(self) -> None:
        """Return once every frame that was handed over has been reported. Only `parallel` needs this."""
        with self._turns.lock:
            self._turns.until_idle()

    def mark(self, name: str, value: float | None = None, *, age: float = 0.0) -> None:
        """Record an event from outside, such as a trial's start, that happened `age` seconds ago.

        It gets the first frame whose exposure ends after it, in each plane. It never waits for a frame, and
        is ignored once the loop is closed.
        """
        moment = self._clock() - self._reporter.origin - non_negative("age", age)
        if not isinstance(name, str) or not name:
            raise TypeError(f"a mark's name must be a text that is not empty, not {name!r}")
        number = math.nan if value is None else finite("a mark's value", value)
        if not self.closed:
            self._path.marks.add(name, number, moment)

    def start_acquisition(self, *, frame_rate: float | None = None) -> None:
        """Say that the microscope starts, so that frame numbers and timestamps begin again.

        `frame_rate` is its rate for each plane, if known. The cells and the armed state carry over.
        """
        with self._turns.lock:
            self._turns.until_idle()
            if not self.closed:
                self._path.placement.start()
        if frame_rate is not None:
            self.check_frame_rate(frame_rate)

    def stop_acquisition(self) -> None:
        """Say that the microscope has stopped. This ends any train, and may be called twice."""
        turns = self._turns
        if turns.any_in_hand or not turns.lock.acquire(blocking=False):
            self.end_trains()  # ahead of the frame in hand, which may be stuck
            turns.lock.acquire()
        try:
            turns.until_idle()
            if not self.closed:
                self._path.placement.stop()
        finally:
            turns.lock.release()

    def end_trains(self) -> None:
        """End every pulse and train now, without waiting for anything. The loop stays armed."""
        self._supervisor.all_low()

    def check_frame_rate(self, frame_rate: float) -> None:
        """Warn if the microscope's rate for each plane is not the pipeline's. Blanking follows the former."""
        if not 0 < frame_rate < math.inf:
            return
        for plane in self._path.planes.values():
            plane.period = 1 / frame_rate
            if not _setup.same_rate(frame_rate, plane.frame_rate):
                self.warn(
                    f"The microscope runs at {frame_rate:.3g} Hz, but the pipeline was set up for "
                    f"{plane.frame_rate:.3g} Hz, so the times of its spikes and rules are wrong."
                )

    @property
    def armed(self) -> bool:
        return self._supervisor.interlock.armed

    def arm(self) -> None:
        """Let pulses out, and clear `fault`. Raises OSError if the output has failed."""
        self._supervisor.arm()

    def disarm(self, reason: str = "") -> bool:
        """End every pulse now, and withhold all triggers until `arm`. The analysis goes on.

        Returns True once the output has confirmed that its lines are low. If it has not within about its
        timeout, that is a fault which says that a line may still be high, and this returns False.
        """
        self._supervisor.disarm(reason)
        return self._supervisor.confirm_low()

    def _disarmed_since(self, moment: float) -> set[str]:
        return self._supervisor.reasons_since(moment)

    @property
    def maybe_high(self) -> tuple[int, ...]:
        """The lines that should be low, and are not known to be."""
        return self._supervisor.maybe_high

    def switch(self, rule: str, on: bool) -> None:
        """Switch the rule of this name on or off. While it is off, its requests are recorded but withheld.

        A train that has begun plays on, unless `end_trains` is called.
        """
        interlock = self._supervisor.interlock
        if rule not in interlock.switches:
            raise ValueError(f"there is no rule named {rule!r}; the rules are {list(interlock.switches)}")
        if interlock.switch(rule, flag("on", on)):
            self._reporter.notice("switched", f"Rule {rule!r} is {'on' if on else 'off'}.")

    @property
    def switches(self) -> dict[str, bool]:
        """For each rule's name, whether it is on."""
        return dict(self._supervisor.interlock.switches)

    @property
    def fault(self) -> str | None:
        """The first fault since the loop was last armed, or None. It adds if a line may still be high."""
        return self._supervisor.fault

    def fail(self, message: str, error: BaseException | None = None) -> None:
        """Disarm and report a fault. A hook calls this for a fault of its own."""
        self._supervisor.fail(message, error)

    def warn(self, message: str) -> None:
        """Put a warning in the log, the record and the monitor, unless the same text has been there."""
        self._reporter.warn(message)

    @property
    def notices(self) -> tuple[Notice, ...]:
        """The last thousand faults, warnings and changes of state."""
        return tuple(self._reporter.notices)

    @property
    def decoded(self) -> dict[str, float]:
        """The decoders' newest outputs. Inside a `Custom` rule they are those of its frame."""
        return dict(self._path.decoded)

    def summary(self) -> Summary:
        recorder = self._recorder
        unrecorded, complete = (0, True) if recorder is None else (recorder.dropped, recorder.complete)
        return self._reporter.tally.summary(
            unrecorded=unrecorded, fault=self.fault, ended=self.closed, record_complete=complete
        )

    def attach(self, observer: Observer) -> None:
        """Let an observer follow the loop from now on."""
        if self.closed:
            raise ValueError("the loop is closed")
        run = RunStart(
            started=self._reporter.started,
            settings=self._settings,
            pipelines=self.pipelines,
            decoded={number: plane.decoded_names for number, plane in self._path.planes.items()},
            armed=self.armed,
            controls=self,
        )
        self._reporter.attach(observer, run)

    @property
    def closed(self) -> bool:
        return self._supervisor.closed

    def close(self) -> None:
        """Leave the lines low, close the output and finish the record. Later frames are ignored."""
        if self.closed:
            return
        try:
            self._supervisor.close()  # at once, even if a frame is stuck in a user's rule
        finally:
            with self._turns.lock:
                self._turns.until_idle()
                self._turns.close()
                self._path.marks.close()
                self._reporter.close()
            _signals.release(self)
            diversion.restore()
            _console.flush()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object = None, *details: object) -> None:
        try:
            if kind is None and self._turns.any_in_hand:
                self.wait()
        finally:
            self.close()
