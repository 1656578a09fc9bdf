"""The result of an offline deconvolution."""

import numpy as np
from numpy.typing import NDArray

from oasis_rt.spikes import _batch, estimates, kinetics
from oasis_rt.spikes.estimates import Floats

_FAILURES = {
    _batch.NO_SAMPLES: "every sample is missing",
    _batch.TOO_SHORT: f"fewer than {estimates.MIN_SAMPLES} samples are too few to estimate from; "
    "give g, baseline, and lam or noise",
    _batch.NOT_SOLVED: "the solver failed; the values may be too large",
}
_CAVEATS = {
    _batch.HAS_INFINITY: "infinite samples were taken as missing",
    _batch.NOISE_UNREACHED: "no fit comes as close as the noise demands, so the closest (lam=0) was kept",
    _batch.UNCORRELATED: "too little activity to estimate g from, so its starting value was kept",
    _batch.DECAY_AT_LIMIT: "the estimate of g was unstable or its decay time implausible, "
    "so the nearest limit was used",
    _batch.NO_SECOND_ORDER: "the AR(2) estimate had complex, negative or unstable roots, so AR(1) was used",
}


class Deconvolution:
    """A fit `y = baseline + calcium + noise`, where `calcium` is the response to `spikes`.

    With a negative polarity, `calcium` is still positive, and is subtracted.

    `calcium`, `spikes` and `baseline` are shaped like `y`, and in its units. The parameters have one
    value for a single trace and one for each row of a matrix. A row that could not be fitted is NaN.
    """

    __slots__ = ("_drift", "_frame_rate", "_is_negative", "_table", "calcium", "spikes")

    def __init__(
        self,
        calcium: NDArray[np.floating],
        spikes: NDArray[np.floating],
        table: Floats,
        drift: Floats | None,
        frame_rate: float | None,
        is_negative: bool = False,
    ) -> None:
        self.calcium = calcium
        self.spikes = spikes
        self._table = table
        self._drift = drift  # knots or samples of what is added to the table's constant baseline
        self._frame_rate = frame_rate
        self._is_negative = is_negative  # the table and the drift are those of -y

    def __repr__(self) -> str:
        return f"<Deconvolution of shape {self.calcium.shape}>"

    def _per_trace(self, values: Floats) -> Floats:
        return values[0] if self.calcium.ndim == 1 else values

    @property
    def baseline(self) -> Floats:
        """Computed on each use, so that a large fit does not hold a third matrix."""
        levels = self._table[:, [_batch.BASELINE]]
        if self._drift is not None:
            levels = levels + self._drift
        if self._is_negative:
            levels = -levels
        length = self.calcium.shape[-1]
        return self._per_trace(
            levels if levels.shape[1] == length else estimates.through_knots(levels, length)
        )

    @property
    def g(self) -> Floats:
        """`(g1, g2)`, where `g2` is 0 for AR(1). It can be passed back to `deconvolve`."""
        return self._per_trace(self._table[:, _batch.G1 : _batch.G2 + 1])

    @property
    def lam(self) -> Floats:
        return self._per_trace(self._table[:, _batch.LAM])

    @property
    def noise(self) -> Floats:
        """The noise's standard deviation; NaN if it was neither given nor needed."""
        return self._per_trace(self._table[:, _batch.NOISE])

    @property
    def decay_time(self) -> Floats:
        """In seconds; NaN without a frame rate."""
        return kinetics.time_constants(self.g, self._frame_rate or np.nan)[0]

    @property
    def rise_time(self) -> Floats:
        """In seconds, and 0 for AR(1); NaN without a frame rate."""
        return kinetics.time_constants(self.g, self._frame_rate or np.nan)[1]

    @property
    def notes(self) -> dict[str, list[int]]:
        """Each failure or caveat, with the rows that it concerns."""
        flags = self._table[:, _batch.FLAGS].astype(int)
        failed = flags & _batch.FAILED > 0
        rows = {note: flags & flag > 0 for flag, note in _FAILURES.items()}
        rows |= {note: (flags & flag > 0) & ~failed for flag, note in _CAVEATS.items()}
        return {note: np.flatnonzero(hit).tolist() for note, hit in rows.items() if hit.any()}
