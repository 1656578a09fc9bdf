"""What reaches the loop straight from a connection's thread, ahead of the frames that wait."""

import logging
import threading
from collections import deque

from oasis_rt import _console
from oasis_rt.hooks._protocol import Arm, Refusal
from oasis_rt.loop.closed_loop import ClosedLoop

log = logging.getLogger("oasis_rt.hooks")

_REASON = "asked for in MATLAB"


class Controls:
    """A DISARM acts at once. An ARM waits its turn among the frames, and is void if a DISARM has followed."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._loop: ClosedLoop | None = None  # the last that was run
        self._running = False
        self._disarms = 0
        self._disarm_next_run = False
        self._early_warnings: deque[str] = deque(maxlen=100)

    def begin(self, loop: ClosedLoop) -> None:
        with self._lock:
            self._loop, self._running = loop, True
            disarm, self._disarm_next_run = self._disarm_next_run, False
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

    def arming(self) -> Arm:
        return Arm(True, self._disarms)

    def arm(self, loop: ClosedLoop, request: Arm) -> None:
        """This is the frame thread, so no pulse can leave before the second look."""
        if request.disarms != self._disarms:
            return
        try:
            loop.arm()
        except (OSError, ValueError) as error:
            loop.warn(f"The loop stays disarmed: {error}.")
        if request.disarms != self._disarms:
            loop.disarm(_REASON)
