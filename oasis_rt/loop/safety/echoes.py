"""Noticing a rule that is triggered by the loop's own stimuli.

For each delay after a pulse, it counts how often the rule asked for a trigger at just that delay, out of the
times that it was free to. That share is set against the one on all other frames.
"""

import math
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple, Protocol

from oasis_rt.events import Trigger
from oasis_rt.loop.rules import Clamp, Rule
from oasis_rt.loop.rules.conditions import ROUNDING
from oasis_rt.loop.rules.running import RunningRule
from oasis_rt.loop.safety.interlock import LineLimits

_HORIZON = 0.5  # seconds after the end of a stimulus within which an echo is looked for
_MEMORY = 30  # pulses
_LEAST_SHARE, _LEAST_COUNT = 0.5, 10  # of them that were answered at one delay
_LEAST_SHARE_AFTER_GAP = 0.8  # the first frame after blanking also shows the rest of any real burst
_CONTRAST = 3  # times the share on other frames
_EVIDENCE = 30  # the statistic of a G-test, which chance reaches less than once in ten million


class Plane(Protocol):
    """What is needed here of one of the loop's planes."""

    number: int
    frame_rate: float
    period: float
    tick: int
    rules: list[RunningRule]


class _Stimulus(NamedTuple):
    line: int
    tick: int
    last_tick: float  # at which it may still echo


class _Echo(NamedTuple):
    line: int
    delay: int  # frames
    after_gap: bool  # on the first frame after some that the rules did not see


class _Answers:
    """When one rule has asked for a trigger."""

    def __init__(self, rule: Rule, frame_rate: float) -> None:
        self._refractory, self._asked_at = rule.refractory * frame_rate - ROUNDING, -math.inf
        self._seen_at = -math.inf
        self.recent: defaultdict[_Echo, deque[bool]] = defaultdict(lambda: deque(maxlen=_MEMORY))
        self._frames: Counter[_Echo | None] = Counter()  # at each delay, and under None in all
        self._requests: Counter[_Echo | None] = Counter()

    def add(self, tick: int, stimuli: Iterable[_Stimulus], *, asked: bool) -> _Echo | None:
        """Returns the delay at which the rule echoes a line, if this frame shows one."""
        after_gap, self._seen_at = tick > self._seen_at + 1, tick
        if tick - self._asked_at < self._refractory:
            return None
        echoes = [_Echo(each.line, tick - each.tick, after_gap) for each in stimuli]
        counted = [] if after_gap else [None, *echoes]  # such a frame is no fair comparison
        for each in counted:
            self._frames[each] += 1
        for echo in echoes:
            self.recent[echo].append(asked)
        if not asked:
            return None
        self._asked_at = tick
        self._requests.update(counted)
        return next(filter(self._stands_out, reversed(echoes)), None)

    def _stands_out(self, echo: _Echo) -> bool:
        share = _LEAST_SHARE_AFTER_GAP if echo.after_gap else _LEAST_SHARE
        hits, tries = sum(self.recent[echo]), len(self.recent[echo])
        others, other_tries = (counts[None] - counts[echo] for counts in (self._requests, self._frames))
        if hits < max(_LEAST_COUNT, share * tries) or hits * other_tries <= _CONTRAST * others * tries:
            return False
        apart = _log_likelihood(hits, tries) + _log_likelihood(others, other_tries)
        return 2 * (apart - _log_likelihood(hits + others, tries + other_tries)) > _EVIDENCE


def _log_likelihood(hits: int, tries: int) -> float:
    return sum(count * math.log(count / tries) for count in (hits, tries - hits) if count)


class EchoWatch:
    def __init__(
        self,
        planes: Mapping[int, Plane],
        limits: Mapping[int, LineLimits],
        warn: Callable[[str], None],
        *,
        blanking: bool,
    ) -> None:
        self._planes, self._limits, self._warn, self._blanking = planes, limits, warn, blanking
        self._stimuli: dict[int, list[_Stimulus]] = {number: [] for number in planes}
        self._answers = {
            number: {
                each.name: _Answers(each.rule, plane.frame_rate)
                for each in plane.rules
                if not isinstance(each.rule, Clamp)  # which repeats itself by design
            }
            for number, plane in planes.items()
        }

    def frame(self, plane: Plane, triggers: Iterable[Trigger]) -> None:
        """For each frame on which the rules were asked."""
        stimuli = self._stimuli[plane.number]
        if stimuli:
            stimuli[:] = [each for each in stimuli if plane.tick <= each.last_tick]
        asking = {trigger.rule for trigger in triggers}
        for name, answers in list(self._answers[plane.number].items()):
            if echo := answers.add(plane.tick, stimuli, asked=name in asking):
                del self._answers[plane.number][name]
                self._warn(self._in_words(name, plane, echo, answers.recent[echo]))
        for trigger in triggers:
            if trigger.outcome in ("sent", "dry run"):
                self._note(trigger)

    def _note(self, trigger: Trigger) -> None:
        for number, plane in self._planes.items():
            last_tick = plane.tick + max((trigger.pulse.duration + _HORIZON) / plane.period, 3)
            self._stimuli[number] = [
                *self._stimuli[number][-_MEMORY:],
                _Stimulus(trigger.line, plane.tick, last_tick),
            ]

    def _in_words(self, name: str, plane: Plane, echo: _Echo, recent: deque[bool]) -> str:
        seconds, limits = echo.delay * plane.period, self._limits[echo.line]
        needs = [f"afterglow={math.ceil(100 * seconds - ROUNDING) / 100:g} (it is {limits.afterglow:g})"]
        needs += ["light=True"] * (not limits.light) + ["blanking=True"] * (not self._blanking)
        return (
            f"Rule {name!r} seems to be triggered by the loop's own pulses: it fired exactly "
            f"{echo.delay} frames ({seconds:.2f} s) after {sum(recent)} of the last {len(recent)} on line "
            f"{echo.line}. To blank those frames, set {' and '.join(needs)}."
        )
