"""A rule while its loop runs, and the pulses that it asks for."""

import math
import random
from collections.abc import Callable, Mapping
from typing import NamedTuple

from oasis_rt.loop.rules._kinds import Rule
from oasis_rt.loop.rules.conditions import ROUNDING
from oasis_rt.pulse import Pulse
from oasis_rt.result import FrameResult


class Request(NamedTuple):
    rule: str
    line: int
    pulse: Pulse
    cells: tuple[int, ...]
    draw_sham: Callable[[], bool]
    on: bool  # its rule was switched on


class RunningRule:
    def __init__(self, name: str, rule: Rule, frame_rate: float) -> None:
        self.name, self.rule = name, rule
        self.condition = rule._start(frame_rate)
        self._refractory = rule.refractory * frame_rate - ROUNDING
        self._last_request = self._last_while_on = -math.inf
        self._random = random.Random(rule.seed)  # its sequence is the same in every Python version

    def ask(
        self, result: FrameResult, tick: int, decoded: Mapping[str, float], *, on: bool
    ) -> Request | None:
        """A rule that is off still asks, for the record, but that does not delay it once it is on."""
        hit = self.condition.test(result, tick, decoded)
        if hit is None or tick - (self._last_while_on if on else self._last_request) < self._refractory:
            return None
        self._last_request = tick
        if on:
            self._last_while_on = tick
        return Request(
            self.name, self.rule.channel, hit.pulse or self.rule.pulse, hit.cells, self._draw_sham, on
        )

    def _draw_sham(self) -> bool:
        return self._random.random() < self.rule.sham
