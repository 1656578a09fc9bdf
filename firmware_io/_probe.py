"""Outputs whose device cannot tell the state of its lines.

The most that can be known is that it has read a command: it has answered a fixed question that was asked
afterwards. For a device that never answers, it is that the command has left the system's queue.
"""

import math
import time

from oasis_rt.firmware_io._output import LISTEN, REPEAT, Output, mask_of

_INTERVAL = 0.25  # seconds between questions
_REPEATS = 2  # of a stop, in case it was spoilt on its way


class ProbedOutput(Output):
    _STOP: bytes
    _QUESTION = b""  # empty for a device that never answers
    _ANSWER = b""

    def _greet(self) -> None:
        self._heard = b""
        self._owed = 0  # answers
        self._asked_at: float | None = None
        self._answered_at = -math.inf
        self._idle_since_asked = 0  # a mask of lines
        self._asked_after_stop = False
        self._repeats, self._repeat_at = 0, 0.0

    def _stop(self) -> None:
        self._asked_after_stop = False
        self._repeats, self._repeat_at = _REPEATS if self._doubted else 0, time.perf_counter() + REPEAT
        self._write_stop(self._STOP)

    def _write_stop(self, command: bytes) -> None:
        self._write(command)

    def _note_start(self, lines: int) -> None:
        self._idle_since_asked &= ~lines
        self._repeats = 0  # they would end the new pulse

    def _ping(self) -> bool:
        if self._QUESTION and self._asked_at is None:
            self._ask()
        return bool(self._QUESTION)

    def _ask(self) -> None:
        self._asked_at, self._idle_since_asked = time.perf_counter(), self._idle_lines()
        self._asked_after_stop = self._stopping and not self._repeats
        if self._QUESTION:
            self._owed += 1
            self._write(self._QUESTION)

    def _attend(self, received: bytes, read_at: float, *, drained: bool) -> float:
        answered = self._take_answers(received, drained=drained)
        if self._asked_at is not None:
            if answered and self._asked_at < read_at:
                self._conclude(self._asked_at)
            elif read_at > self._asked_at + self._timeout:
                raise TimeoutError("the device has stopped answering")
        if self._repeats and read_at >= self._repeat_at:
            self._repeats, self._repeat_at = self._repeats - 1, read_at + REPEAT
            self._write_stop(self._STOP)
        if self._repeats:
            return self._repeat_at
        if self._asked_at is None and (self._stopping or self._is_time_to_ask(read_at)):
            self._ask()
        return math.inf if self._asked_at is None else read_at + LISTEN

    def _is_time_to_ask(self, now: float) -> bool:
        if not self._QUESTION:
            return bool(self._unsettled & self._idle_lines())
        return now > self._answered_at + _INTERVAL and self._may_ask()

    def _take_answers(self, received: bytes, *, drained: bool) -> bool:
        """Whether none is owed any more."""
        if not self._QUESTION:
            return drained
        *answers, rest = (self._heard + received).split(self._ANSWER)
        self._owed, self._heard = max(self._owed - len(answers), 0), rest[-len(self._ANSWER) :]
        return not self._owed

    def _conclude(self, asked_at: float) -> None:
        self._answered_at = time.perf_counter()
        self._round_trip, self._asked_at = self._answered_at - asked_at, None
        self._unsettled &= ~self._idle_since_asked
        if self._asked_after_stop:
            self._confirm_stop()

    def _idle_lines(self) -> int:
        return mask_of(line for line in range(self.n_lines) if not self._is_busy(line))

    def _may_ask(self) -> bool:
        return True

    def _abandon(self) -> None:
        self._owed += 1  # so that answers to earlier questions cannot confirm the reset

    def _reset(self) -> None:
        self._write_stop(self._RESET + self._QUESTION)

    def _confirms_reset(self, received: bytes, *, drained: bool) -> bool:
        return self._take_answers(received, drained=drained)
