"""The trigger decision: has this neuron just spiked? docs/methods/triggers.md describes the method."""

import copy
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray

from oasis_rt import _checks
from oasis_rt._crew import MOST_PARTS, Crew
from oasis_rt.spikes import _streaming, kinetics
from oasis_rt.spikes._detector_model import (
    DEFAULT_FALSE_TRIGGERS_PER_MINUTE,
    Priors,
    default_lag,
    informed,
    per_frame,
    starting_state,
)
from oasis_rt.spikes._lanes import LaneTable, checked_samples, per_neuron

__all__ = ["DEFAULT_FALSE_TRIGGERS_PER_MINUTE", "Detection", "SpikeDetector", "TriggerMethod"]

TriggerMethod = Literal["kalman", "oasis"]

_ALONE = Crew()
_LONGEST_LAG = 1000  # frames; a step's time and memory grow with the lag
_GIVEN_NOISE_EVIDENCE = 30.0  # a given noise level is trusted like an estimate from 60 samples
_GIVEN_BASELINE_VARIANCE = 0.3  # in units of the noise's


class _Decision(NamedTuple):
    fired: NDArray[np.bool_]
    spikes: NDArray[np.float64]  # this sample's rise in calcium; near 0 without a spike
    amplitude: NDArray[np.float64]  # where fired, the whole rise since the spike; 0 elsewhere
    calcium: NDArray[np.float64]  # denoised, above the baseline; NaN where the sample was not used


class Detection(_Decision):
    """The decision on one sample, with an entry for each neuron. Sizes are in noise units.

    It unpacks as the four arrays that describe this sample. `deconvolved` describes an earlier one.
    """

    deconvolved: NDArray[np.float64]  # OASIS's spikes for `SpikeDetector.lag` samples ago


class SpikeDetector:
    """Decide on each sample whether each of `n` neurons has just spiked.

    The input is raw fluorescence or dF/F, at any scale and offset. Each neuron's baseline, noise, decay,
    spike size and firing rate are learnt as the samples arrive, after a warm-up of about 2 s.

    `false_triggers_per_minute` is the rate tolerated in a silent neuron with white noise. Raising it
    catches smaller spikes, sooner. `trigger` says what decides: a Kalman filter, or the pools of OASIS.
    OASIS runs in either case, and its estimate is `lag` samples late; by default, about 0.17 s.
    If you know the kinetics, give `indicator`, or `decay_time` and perhaps `rise_time`, in seconds.
    """

    _priors = Priors()

    def __init__(
        self,
        n: int,
        *,
        frame_rate: float,
        false_triggers_per_minute: float = DEFAULT_FALSE_TRIGGERS_PER_MINUTE,
        trigger: TriggerMethod = "kalman",
        lag: int | None = None,
        indicator: str | None = None,
        decay_time: float | None = None,
        rise_time: float | None = None,
    ) -> None:
        self._frame_rate = _checks.positive("frame_rate", frame_rate)
        tolerated = _checks.positive("false_triggers_per_minute", false_triggers_per_minute)
        if trigger not in get_args(TriggerMethod):
            raise ValueError(f'trigger must be "kalman" or "oasis", not {trigger!r}')
        priors = self._priors
        if known := kinetics.given_times(indicator, decay_time, rise_time):
            priors = informed(priors, *known)
        self._lag = _checked_lag(lag, default_lag(priors, self._frame_rate))
        self._model = per_frame(priors, self._frame_rate, tolerated) | {"pools_decide": trigger == "oasis"}
        self._packed_model = np.array([self._model[name] for name in _streaming.MODEL_FIELDS], dtype=float)
        start = starting_state(priors, self._frame_rate) | {"pools_lag": self._lag}
        self._table = LaneTable(_streaming.DETECTOR_FIELDS, start, extra_columns=self._lag + 1)
        self._oldest = np.zeros(1, np.intp)
        self._work = np.zeros((MOST_PARTS, self._lag + 1, _streaming.BOUNDARY_FIELDS, _streaming.BLOCK_LANES))
        self.add(_checks.whole("n", n))

    @property
    def n(self) -> int:
        """The number of neurons."""
        return self._table.n

    @property
    def lag(self) -> int:
        """The number of samples by which `deconvolved` is late."""
        return self._lag

    @property
    def ready(self) -> NDArray[np.bool_]:
        """Which neurons have finished their warm-up, and can fire."""
        return self._table["warm_up"] == 0

    @property
    def baseline(self) -> NDArray[np.float64]:
        """Each neuron's level without calcium, in the units of the input; NaN until it is ready."""
        quiet, active = self._table["quiet_baseline"], self._table["active_baseline"]
        return np.where(self.ready, quiet + self._table["p_active"] * (active - quiet), np.nan)

    @property
    def noise(self) -> NDArray[np.float64]:
        """Each neuron's noise unit: the standard deviation of one sample at the baseline."""
        return np.where(self.ready, np.sqrt(self._table["noise_value"]), np.nan)

    @property
    def decay_time(self) -> NDArray[np.float64]:
        """Each neuron's decay time constant in seconds."""
        return 1 / (self._frame_rate * self._table["decay_value"])

    @property
    def rise_time(self) -> NDArray[np.float64]:
        """Each neuron's rise time constant in seconds, as OASIS takes it."""
        with np.errstate(divide="ignore"):
            return -1 / (self._frame_rate * np.log(self._table["rise"]))

    def step(self, values: ArrayLike) -> Detection:
        """Take one sample for each neuron. NaN is a missing sample, which never fires and has no spike."""
        n = self._table.n
        fired, sizes = np.empty(n, bool), np.empty((4, n))
        self._kernel(_ALONE)(checked_samples(values, n), fired, sizes)
        detection = Detection(fired, sizes[0], sizes[1], sizes[2])
        detection.deconvolved = sizes[3]
        return detection

    def _kernel(self, crew: Crew) -> _streaming.DetectorStep:
        """Steps this detector, until neurons are added or removed."""
        table = self._table
        return _streaming.DetectorStep(
            table.blocks, table.n, table.width, self._packed_model, self._oldest, self._work, crew
        )

    def skip(self, count: int = 1) -> NDArray[np.float64]:
        """Let `count` frames pass without samples.

        Returns `deconvolved` for the first `min(count, lag)` frames that this decides, a column each. The
        rest lie in the gap, and have no spikes.
        """
        count = _checks.whole("count", count)
        decided, missing = np.empty((self.n, min(count, self._lag))), np.full(self.n, np.nan)
        # After a longer gap everything starts again from the next sample, whatever the length.
        for frame in range(min(count, max(int(self._model["longest_gap"]), self._lag) + 1)):
            deconvolved = self.step(missing).deconvolved
            if frame < self._lag:
                decided[:, frame] = deconvolved
        return decided

    def pending(self) -> NDArray[np.float64]:
        """`deconvolved` for the last `lag` frames, a column each, if no more came. Changes nothing."""
        return copy.deepcopy(self).skip(self._lag)

    def add(
        self,
        count: int = 1,
        *,
        baseline: ArrayLike | None = None,
        noise: ArrayLike | None = None,
        silent: bool = False,
    ) -> None:
        """Append neurons. Given `baseline` and `noise`, in the units of the input, they need no warm-up.

        A transient that is under way at a neuron's first sample does not fire, unless it goes on rising
        and the given `rise_time` is over 0.25 s. An active neuron is allowed more false triggers, and a new
        one is taken to be active, unless it is `silent`: then it earns that by firing.
        """
        count = _checks.whole("count", count)
        silent = _checks.flag("silent", silent)
        if baseline is None and noise is None:
            self._table.append(
                count, warm_up=self._model["warm_up"], noise_value=1.0, noise_evidence=1.0, silent=silent
            )
            return
        if baseline is None or noise is None:
            raise ValueError("Give both baseline and noise, or neither")
        level, unit = per_neuron("baseline", baseline, count), per_neuron("noise", noise, count, above=0)
        self._add(count, level, unit, silent)

    def _add(self, count: int, level: Any, unit: Any, silent: bool) -> None:
        self._table.append(
            count,
            quiet_baseline=level,
            active_baseline=level,
            quiet_baseline_variance=_GIVEN_BASELINE_VARIANCE * unit**2,
            noise_value=unit**2,
            noise_evidence=_GIVEN_NOISE_EVIDENCE,
            size_value=self._model["first_size"] * unit,
            shot_value=self._model["first_shot"] * unit,
            silent=silent,
        )

    def remove(self, indices: ArrayLike) -> None:
        """Drop the neurons at these positions. The others keep their order and state."""
        self._table.remove(indices)


def _checked_lag(lag: int | None, default: int) -> int:
    if lag is None:
        return min(default, _LONGEST_LAG)
    if _checks.whole("lag", lag) > _LONGEST_LAG:
        raise ValueError(f"lag must be at most {_LONGEST_LAG} frames, not {lag}")
    return int(lag)
