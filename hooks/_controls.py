"""What reaches the loop straight from a connection's thread, ahead of the frames that wait."""

import logging
import threading
import time
from collections import deque

from oasis_rt import _console
from oasis_rt.hooks._protocol import Arm, Mark, Refusal, Switch
from oasis_rt.loop.closed_loop import ClosedLoop

log = logging.getLogger("oasis_rt.hooks")

_REASON = "asked for in MATLAB"
_MOST_EARLY = 1000  # marks, and names of rules, that wait for a loop


class Controls:
    """Only an ARM waits its turn among the frames, and it is void after any later stop."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._loop: ClosedLoop | None = None  # the last that was run
        self._running = False
        self._disarms = 0
        self._disarm_next_run = False
        self._early_warnings: deque[str] = deque(maxlen=100)
        self._early_marks: list[tuple[Mark, float]] = []  # each with its time.perf_counter()
        self._early_switches: dict[str, Switch] = {}

    def begin(self, loop: ClosedLoop) -> None:
        with self._lock:
            self._loop, self._running = loop, True
            disarm, self._disarm_next_run = self._disarm_next_run, False
            for mark, moment in self._early_marks:
                self.mark(mark, time.perf_counter() - moment)
            for switch in self._early_switches.values():
                self.switch(switch)
            self._early_marks, self._early_switches = [], {}
        if disarm:
            loop.disarm(_REASON)

    def end(self) -> None:
        with self._lock:
            self._running = False

    def warn(self, message: str) -> None:
        if self._running and self._loop is not None:
            self._loop.warn(message)
        elif message not in tuple(self._early_warnings):
            self._early_warnings.append(message)
            _console.log(log, logging.WARNING, message)

    def end_trains(self) -> None:
        if self._running and self._loop is not None:
            self._loop.end_trains()

    def disarm(self) -> None:
        with self._lock:
            self._disarms += 1
            self._disarm_next_run, loop = not self._running, self._loop
        if loop is not None and not loop.disarm(_REASON):
            raise Refusal(f"the loop is disarmed, but its lines are not known to be low. {loop.fault}")

    def mark(self, mark: Mark, age: float) -> None:
        with self._lock:
            if self._running and self._loop is not None:
                self._loop.mark(mark.name, mark.value, age=max(age, 0.0))
            elif len(self._early_marks) < _MOST_EARLY:
                self._early_marks.append((mark, time.perf_counter() - age))
            else:
                self.warn(f"Only the first {_MOST_EARLY} marks before the first frame are recorded.")

    def switch(self, switch: Switch) -> None:
        """A rule that was meant to stop must not go on because its name was mistyped, so that is a fault."""
        with self._lock:
            if not self._running or self._loop is None:
                if len(self._early_switches) >= _MOST_EARLY:
                    raise Refusal(f"no experiment has {_MOST_EARLY} rules to switch")
                self._early_switches[switch.rule] = switch
                return
            try:
                self._loop.switch(switch.rule, switch.on)
            except ValueError as error:
                if switch.on:
                    self._loop.warn(f"MATLAB could not switch a rule on: {error}.")
                else:
                    self._loop.fail(f"MATLAB could not switch a rule off: {error}")

    def arming(self) -> Arm:
        return Arm(True, self._disarms, time.perf_counter())

    def arm(self, loop: ClosedLoop, request: Arm) -> None:
        """This is the frame thread, so no pulse can leave before the second look."""
        if self._is_void(loop, request):
            return
        try:
            loop.arm()
        except (OSError, ValueError) as error:
            loop.warn(f"The loop stays disarmed: {error}.")
        if self._is_void(loop, request):
            loop.disarm(_REASON)

    def _is_void(self, loop: ClosedLoop, request: Arm) -> bool:
        if loop._disarmed_since(request.received) - {_REASON}:
            loop.warn(
                "MATLAB asked to arm, but the loop was disarmed from elsewhere before that took effect."
            )
            return True
        return request.disarms != self._disarms
