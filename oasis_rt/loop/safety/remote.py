"""Arming and disarming by a person, who needs to be told in words what has happened."""

import threading
from typing import NamedTuple

from oasis_rt.protocols import Controls
from oasis_rt.pulse import may_be_high


class Answer(NamedTuple):
    done: bool
    text: str


class Remote:
    """A button or a key, which may be there before its loop. Any thread may call any method."""

    def __init__(self, reason: str) -> None:
        self._reason = reason
        self._lock = threading.Lock()
        self._loop: Controls | None = None
        self._start_disarmed = False

    def connect(self, loop: Controls) -> None:
        with self._lock:
            self._loop = loop
        if self._start_disarmed:
            loop.disarm(self._reason)

    def disarm(self) -> Answer:
        with self._lock:
            if (loop := self._loop) is None:
                self._start_disarmed = True
                return Answer(True, "The run has not begun. It will start disarmed.")
        if loop.disarm(self._reason):
            return Answer(True, "The loop has confirmed that it is disarmed, and that no line is high.")
        lines = loop.maybe_high
        doubt = may_be_high(lines) if lines else "Shutter the laser, or switch it off"
        return Answer(False, f"The output has not confirmed the stop. {doubt}.")

    def arm(self) -> Answer:
        if self._loop is None:
            return Answer(False, "The run has not begun, so it cannot be armed yet.")
        try:
            self._loop.arm()
        except (OSError, ValueError) as error:
            return Answer(False, f"The loop stays disarmed: {error}.")
        return Answer(True, "The loop is armed.")
