"""A loop's armed state, what a fault does to it, and what is known of its lines."""

import dataclasses
import threading
import time
from collections import deque

from oasis_rt.loop.reporting.reporter import Reporter, describe
from oasis_rt.loop.safety.interlock import Interlock, LineLimits
from oasis_rt.pulse import MeasuredPulse, may_be_high, name_lines

_WATCH_INTERVAL = 0.02  # seconds between looks at the output, frames or no frames


class Supervisor:
    """Any thread may call any method. None of them waits for a frame, an observer or a log."""

    def __init__(self, interlock: Interlock, reporter: Reporter) -> None:
        self.interlock, self.reporter = interlock, reporter
        self.closed = False
        self._fault: str | None = None
        self._lock = threading.RLock()  # held only to settle which thread reports something
        self._output_failed = self._stop_failed = False
        self.maybe_high: tuple[int, ...] = ()  # as last reported
        self._disarms: deque[tuple[float, str]] = deque(maxlen=16)  # when, and why
        self._closing = threading.Event()
        self._take_pulses = getattr(interlock.output, "take_pulses", list)
        self._take_pulses()  # those from before the loop

    def start_watching(self) -> None:
        if self.interlock.output is not None:
            threading.Thread(target=self._watch, name="oasis-rt supervisor", daemon=True).start()

    @property
    def fault(self) -> str | None:
        lines = self.maybe_high
        return f"{self._fault}. {may_be_high(lines)}" if lines else self._fault

    def arm(self) -> None:
        output = self.interlock.output
        if self.closed:
            raise ValueError("the loop is closed")
        self.check_output()
        if output is not None and output.fault:
            raise OSError(f"cannot arm, because the output has failed: {output.fault}")
        if self.maybe_high:
            raise OSError(f"cannot arm, because {name_lines(self.maybe_high)} may still be high")
        if not self.interlock.armed:
            self._fault, self._output_failed, self.interlock.armed = None, False, True
            self.reporter.notice("armed", "Armed.")

    def disarm(self, reason: str) -> None:
        self._disarms.append((time.perf_counter(), reason))
        was_armed, self.interlock.armed = self.interlock.armed, False
        self.all_low()
        if was_armed:
            self.reporter.notice("disarmed", f"Disarmed: {reason}." if reason else "Disarmed.")

    def reasons_since(self, moment: float) -> set[str]:
        """Why it has been told to disarm since a `time.perf_counter` time, as far as it remembers."""
        return {reason for then, reason in tuple(self._disarms) if then >= moment}

    def all_low(self) -> None:
        if not self.closed:
            self._all_low()

    def confirm_low(self) -> bool:
        """Wait for the output to confirm the last stop. If it does not, say so."""
        confirmed = getattr(self.interlock.output, "wait_low", lambda: True)()
        self.check_output()
        if not confirmed:
            self._report_lines()
        return confirmed and not self.maybe_high

    def fail(self, what: str, error: BaseException | None = None) -> None:
        """A fault may repeat on every frame, so after the first each kind is only warned of once."""
        message = what if error is None else f"{what} ({describe(error)})"
        with self._lock:
            earlier, self._fault = self._fault, self._fault or message
        if self.interlock.armed or earlier is None:
            self.disarm("there was a fault")
        if earlier is None:
            self.reporter.notice("fault", f"{message}. The loop is disarmed.", error)
        elif not earlier.startswith(what):
            self.reporter.warn(f"{message}.", topic=(what, type(error)))

    def check_output(self) -> None:
        if (output := self.interlock.output) is None:
            return
        if fault := output.fault:
            with self._lock:
                known, self._output_failed = self._output_failed, True
            if not known:
                self.fail(f"The output failed: {fault}")
        for pulse in self._take_pulses():
            self._check_width(pulse)
            self.reporter.pulse(dataclasses.replace(pulse, rose=pulse.rose - self.reporter.origin))
        if fault or self._stop_failed or self.maybe_high:
            self._report_lines()

    def close(self) -> None:
        self.closed, self.interlock.armed = True, False
        self._closing.set()
        self._all_low()
        if self.interlock.output is not None:
            self.interlock.output.close()
            self.check_output()
            self._report_lines()

    def _watch(self) -> None:
        while not self._closing.wait(_WATCH_INTERVAL):
            self.check_output()

    def _all_low(self) -> None:
        try:
            self.interlock.all_low()
            self._stop_failed = False
        except Exception as error:
            self._stop_failed = True
            self.reporter.warn(f"The lines could not be set low ({describe(error)}).")

    def _check_width(self, pulse: MeasuredPulse) -> None:
        limits = self.interlock.limits.get(pulse.line) or LineLimits()
        if pulse.width > pulse.asked + limits.max_overrun:
            self.fail(
                f"A pulse of {1000 * pulse.asked:g} ms kept line {pulse.line} high for "
                f"{1000 * pulse.width:.0f} ms, which is more than max_overrun allows"
            )

    def _report_lines(self) -> None:
        with self._lock:
            lines = self._lines_in_doubt()
            if lines and self._fault is None:
                self._fault = "The output has not confirmed a stop"
            before, self.maybe_high = self.maybe_high, lines
        if set(lines) - set(before):
            if self.interlock.armed:
                self.disarm("there was a fault")
            self.reporter.notice("fault", f"{may_be_high(lines)}.")
        elif before and not lines:
            self.reporter.notice("warning", f"The output has now set {name_lines(before)} low.")

    def _lines_in_doubt(self) -> tuple[int, ...]:
        """Of an output that cannot tell, every line that it has been asked to raise."""
        output = self.interlock.output
        if self._stop_failed or (output is not None and output.fault and not hasattr(output, "maybe_high")):
            return tuple(sorted(self.interlock.used))
        return tuple(getattr(output, "maybe_high", ()))
