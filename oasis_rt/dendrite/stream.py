"""Smoothing frame by frame, a fixed number of frames behind: `Stream`."""

import math
from collections import deque

import numpy as np
from numpy.typing import ArrayLike

from oasis_rt import _checks
from oasis_rt.dendrite import _measurements
from oasis_rt.dendrite._problem import Floats, Indices, Problem, Sampling, decayed
from oasis_rt.dendrite.batch import Smoothing

_OPEN_DECAY_TIMES = 1.5  # for this long after it was reported, a frame is still revised for the later ones
_OPEN_FRAMES = (5, 100)
_SWEEPS = 2  # in each frame; an event gets them again in every frame until it is reported


class Stream:
    """The fixed-lag form of `smooth`. Its memory and its time per frame do not grow.

    It takes the tree and all parameters from `calibration`, the result of `smooth` on some seconds of the
    same cell, so that nothing has to be estimated between two frames. `lag` is in frames.
    """

    def __init__(self, calibration: Smoothing, *, lag: int = 10) -> None:
        if not isinstance(calibration, Smoothing):
            raise TypeError(
                f"a stream needs the result of smooth() on a short recording, not {calibration!r}"
            )
        self.lag = _checks.whole("lag", lag)
        self.n_frames = 0
        self._model = model = calibration._model
        open_frames = math.ceil(_OPEN_DECAY_TIMES * calibration.decay_time * model.frame_rate)
        length = self.lag + int(np.clip(open_frames, *_OPEN_FRAMES))
        self._nothing = np.empty(0, np.int64), np.empty(0)
        self._window: deque[tuple[Indices, Floats]] = deque([self._nothing] * length, maxlen=length)
        self._events = np.zeros((length, model.penalty.size))  # all state is in noise units
        self._settled = np.zeros(model.penalty.size)  # each shape's level just before the window
        self._relief = np.full(length, 1e6)  # no event comes before the first frame
        # A young event has shown only part of its evidence. Its penalty is lowered half-way, on a logarithmic
        # scale, to what that part would deserve: all the way lets in too much noise. For that reason a
        # shape with a discount gets only the greater of the two reductions.
        ages = np.maximum(np.arange(length, 0, -1), self.lag + 1)
        youth = (1 - model.g ** (2 * ages)) ** 0.25
        self._penalty = model.penalty * np.minimum(youth[:, None] / model.discounts, 1)
        self._stimulated = 0  # frames still to come

    def step(self, nodes: ArrayLike = (), values: ArrayLike = (), *, stimulus: bool = False) -> Floats:
        """Take one frame's measurements. Returns calcium at every node, `lag` frames ago.

        That is zero for the first `lag` calls. `stimulus` says that one begins in this frame.
        """
        self._take(nodes, values, stimulus)
        return self._calcium(self._reported())

    def skip(self, count: int = 1) -> None:
        """Let frames pass that have no measurements."""
        count = _checks.whole("count", count)
        for _ in range(min(count, len(self._window))):
            self._advance(self._nothing)
        beyond = max(count - len(self._window), 0)
        self._settled *= self._model.g**beyond
        self._stimulated -= beyond
        self.n_frames += beyond

    def pending(self) -> Floats:
        """Calcium in the frames that `step` has not returned yet, as (frames, nodes): at most `lag` rows."""
        return self._calcium(self._levels()[len(self._window) - min(self.lag, self.n_frames) :])

    def _take(self, nodes: ArrayLike, values: ArrayLike, stimulus: bool = False) -> None:
        model = self._model
        nodes = _measurements.checked_nodes(nodes, len(model.tree))
        values = _measurements.checked_values(values)
        _measurements.check_aligned(nodes=nodes, values=values)
        if _checks.flag("stimulus", stimulus):
            self._stimulated = model.stimuli.n_frames
        present = np.isfinite(values)
        nodes, values = nodes[present], values[present]
        self._advance((nodes, (values - model.baseline[nodes]) / model.noise))
        if nodes.size:
            self._revise()

    def _advance(self, frame: tuple[Indices, Floats]) -> None:
        self._settled = self._model.g * self._settled + self._events[0]
        self._settled[self._settled < 1e-30] = 0  # before it becomes a slow denormal
        self._window.append(frame)
        self._events[:-1], self._events[-1] = self._events[1:], 0
        self._relief[:-1] = self._relief[1:]
        self._relief[-1] = self._model.stimuli.factor if self._stimulated > 0 else 1
        self._stimulated -= 1
        self.n_frames += 1

    def _revise(self) -> None:
        model, length = self._model, len(self._window)
        frames = np.repeat(np.arange(length, dtype=np.int64), [nodes.size for nodes, _ in self._window])
        nodes, values = map(np.concatenate, zip(*self._window, strict=True))
        values -= model.g ** (frames + 1) * (model.shapes @ self._settled)[nodes]
        sampling = Sampling(model.shapes, frames, nodes, length)
        problem = Problem(sampling, values, model.g, self._relief[:, None] * self._penalty)
        problem.improve(self._events, sampling.sweeper(), _SWEEPS)

    def _levels(self) -> Floats:
        return decayed(np.vstack([self._settled, self._events]), self._model.g)[1:]

    def _reported(self) -> Floats:
        return self._levels()[-1 - self.lag]

    def _calcium(self, levels: Floats) -> Floats:
        return self._model.noise * (self._model.shapes @ levels.T).T
