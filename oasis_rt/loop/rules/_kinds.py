"""Trigger rules: when to ask for a pulse, and on which line.

A rule is a description that never changes, so one rule can serve several loops. Its times are frame
time, so a replay asks for the same pulses at any speed.
"""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal

import numpy as np

from oasis_rt._checks import finite, flag, non_negative, whole
from oasis_rt.loop.rules import conditions
from oasis_rt.loop.rules.following import cell_ids
from oasis_rt.pulse import Pulse
from oasis_rt.result import FrameResult


def _one_of(name: str, value: str, *choices: str) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}")


@dataclass(frozen=True, kw_only=True)
class Rule(ABC):
    """What every rule has.

    It asks for `pulse` on line `channel`, and then for nothing during `refractory` seconds. A share
    `sham` of its trials, drawn from `seed`, is logged but not sent. It watches the cells of `plane`.
    With `on=False` it starts switched off, until `ClosedLoop.switch`.
    """

    kind: ClassVar[str]

    channel: int = 0
    pulse: Pulse = field(default_factory=Pulse)
    refractory: float = 0.1
    sham: float = 0.0
    seed: int = 0
    plane: int = 0
    name: str | None = None
    on: bool = True

    def __post_init__(self) -> None:
        for count in ("channel", "seed", "plane"):
            self._set(count, whole(count, getattr(self, count)))
        self._set("on", flag("on", self.on))
        non_negative("refractory", self.refractory)
        if non_negative("sham", self.sham) > 1:
            raise ValueError(f"sham is a share of the trials, from 0 to 1, not {self.sham}")
        if not isinstance(self.pulse, Pulse):
            raise TypeError(f"pulse must be a Pulse, such as Pulse(width=0.005), not {self.pulse!r}")
        if self.name is not None and not (isinstance(self.name, str) and self.name):
            raise TypeError(f"a rule's name must be a text that is not empty, not {self.name!r}")
        if (cells := getattr(self, "cells", None)) is not None:
            self._set("cells", cell_ids(cells))

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)

    def _settings(self) -> dict[str, Any]:
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return values | {"kind": self.kind, "pulse": dataclasses.asdict(self.pulse)}

    @abstractmethod
    def _start(self, frame_rate: float) -> conditions.Condition:
        """Fresh state for one loop."""


@dataclass(frozen=True, kw_only=True)
class OnSpike(Rule):
    """Trigger when one of `cells` fires. Without `cells`, any cell will do."""

    kind = "spike"

    cells: Sequence[int] | None = None

    def _start(self, frame_rate: float) -> conditions.Condition:
        return conditions.Spike(self.cells)


@dataclass(frozen=True, kw_only=True)
class Coincidence(Rule):
    """Trigger when `at_least` different cells of `cells` have fired within `window` seconds.

    A spike counts towards one coincidence only. Without `cells`, all cells take part.
    """

    kind = "coincidence"

    cells: Sequence[int] | None = None
    at_least: int = 2
    window: float = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        whole("at_least", self.at_least, minimum=1)
        non_negative("window", self.window)
        if self.cells is not None and self.at_least > len(self.cells):
            raise ValueError(f"at_least is {self.at_least}, but cells names only {len(self.cells)}")

    def _start(self, frame_rate: float) -> conditions.Condition:
        return conditions.Coinciding(self.cells, self.at_least, self.window * frame_rate)


@dataclass(frozen=True, kw_only=True)
class _LevelRule(Rule):
    """A rule on one number per frame: the activity of `cells`, or the decoder output named `decoded`."""

    cells: Sequence[int] | None = None
    weights: Sequence[float] | None = None
    decoded: str | None = None
    signal: Literal["fluorescence", "spikes", "deconvolved"] = "fluorescence"
    smoothing: float = 0.0
    when: Literal["above", "below"] = "above"

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.cells is None) == (self.decoded is None):
            raise ValueError(f"{type(self).__name__} needs either cells or decoded, and not both")
        if self.weights is not None:
            if np.shape(self.weights) != (len(self.cells or ()),):
                raise ValueError("weights must be a list with one number for each of cells")
            self._set("weights", tuple(finite("a weight", weight) for weight in self.weights))
        _one_of("signal", self.signal, "fluorescence", "spikes", "deconvolved")
        _one_of("when", self.when, "above", "below")
        non_negative("smoothing", self.smoothing)

    def _level(self, frame_rate: float) -> conditions.Level:
        return conditions.Level(
            self.cells, self.weights, self.decoded, self.signal, self.smoothing * frame_rate
        )

    @property
    def _sign(self) -> int:
        return 1 if self.when == "above" else -1


@dataclass(frozen=True, kw_only=True)
class Ensemble(_LevelRule):
    """Trigger once when a level has stayed above `threshold` for `hold` seconds.

    The level is the mean `signal` of `cells` in noise units, their sum with `weights`, or the decoder
    output named `decoded`. `smoothing` is a time constant. The level must return to `reset`, which is
    the threshold unless given, before the next trigger. `when="below"` watches for a fall instead.
    The signal "deconvolved" is the pipeline's `lag` frames late.
    """

    kind = "ensemble"

    threshold: float
    hold: float = 0.0
    reset: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        finite("threshold", self.threshold)
        non_negative("hold", self.hold)
        if self.reset is not None and self._sign * (finite("reset", self.reset) - self.threshold) > 0:
            raise ValueError(f"reset ({self.reset}) must not be {self.when} the threshold ({self.threshold})")

    def _start(self, frame_rate: float) -> conditions.Condition:
        reset = self.threshold if self.reset is None else self.reset
        level = self._level(frame_rate)
        return conditions.Crossing(level, self._sign, self.threshold, reset, self.hold * frame_rate)


@dataclass(frozen=True, kw_only=True)
class Clamp(_LevelRule):
    """Trigger again and again, `refractory` seconds apart, while a level is below `target`.

    The level is defined as for `Ensemble`. `when="above"` clamps from above, for an inhibitory opsin.
    """

    kind = "clamp"

    target: float
    when: Literal["above", "below"] = "below"

    def __post_init__(self) -> None:
        super().__post_init__()
        finite("target", self.target)

    def _start(self, frame_rate: float) -> conditions.Condition:
        return conditions.Beyond(self._level(frame_rate), self._sign, self.target)


@dataclass(frozen=True, kw_only=True)
class Custom(Rule):
    """Trigger when `function(result)` returns True, or a `Pulse` to send in place of the rule's own.

    It runs on the frame thread before the triggers leave, so it must be quick. With `cells`, the
    result's arrays hold just these cells, in this order, followed through merges and splits.
    """

    kind = "custom"

    function: Callable[[FrameResult], bool | Pulse | None] = field(kw_only=False)
    cells: Sequence[int] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.function):
            raise TypeError(f"Custom needs a function of the frame's result, not {self.function!r}")

    def _settings(self) -> dict[str, Any]:
        name = getattr(self.function, "__qualname__", type(self.function).__name__)
        return super()._settings() | {"function": name}

    def _start(self, frame_rate: float) -> conditions.Condition:
        return conditions.Calling(self.function, self.cells)
