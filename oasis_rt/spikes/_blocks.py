"""Solve a matrix of traces in blocks of rows, which bounds the memory and shares out the work."""

import functools
import operator
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oasis_rt.spikes import _batch
from oasis_rt.spikes._calibration import Calibration
from oasis_rt.spikes.estimates import Floats

_BLOCK_SAMPLES = 2**17
_MAX_DEFAULT_THREADS = 8


class Job:
    """Each row's result depends on that row alone, whatever the blocks and threads."""

    def __init__(
        self,
        traces: NDArray[Any],
        weights: NDArray[Any] | None,
        table: Floats,
        drift: Floats | None,
        calibration: Calibration | None,
    ) -> None:
        self._traces, self._weights, self._table, self._calibration = traces, weights, table, calibration
        self._given_drift = self.drift = drift
        if calibration is not None and calibration.n_knots:
            self.drift = np.empty((len(traces), calibration.n_knots))
        dtype = np.float32 if traces.dtype == np.float32 else np.float64
        self.calcium: NDArray[Any] = np.empty(traces.shape, dtype)
        self.spikes: NDArray[Any] = np.empty(traces.shape, dtype)

    def run(self, threads: int | None) -> int:
        """Returns the union of the rows' flags."""
        n, length = self._traces.shape
        size = max(_BLOCK_SAMPLES // length, 1)
        blocks = [slice(start, start + size) for start in range(0, n, size)]
        if len(blocks) < 2 or threads == 1:
            flags = list(map(self._solve, blocks))
        else:
            with ThreadPoolExecutor(threads or min(os.cpu_count() or 1, _MAX_DEFAULT_THREADS)) as pool:
                flags = list(pool.map(self._solve, blocks))
        return functools.reduce(operator.or_, flags, 0)

    def _solve(self, rows: slice) -> int:
        y = np.ascontiguousarray(self._traces[rows], dtype=np.float64)
        weights = None if self._weights is None else np.ascontiguousarray(self._weights[rows], np.float64)
        table, calcium, spikes = self._table[rows], self.calcium[rows], self.spikes[rows]
        out = (calcium, spikes) if calcium.dtype == np.float64 else (np.empty(y.shape), np.empty(y.shape))
        if self._given_drift is not None:
            y = y - self._given_drift[rows]
        knots = None
        if self._calibration is not None:
            y, knots = self._calibration.run(y, weights, table, out)
        if knots is not None and self.drift is not None:
            self.drift[rows] = knots
        flags = _batch.solve(y, weights, table, out[0], out[1], knots is not None)
        if flags & _batch.FAILED:
            failed = table[:, _batch.FLAGS].astype(int) & _batch.FAILED > 0
            out[0][failed] = out[1][failed] = table[failed, : _batch.FLAGS] = np.nan
        if out[0] is not calcium:
            calcium[:], spikes[:] = out
        return flags
