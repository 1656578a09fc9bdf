"""Long traces, reduced to their least and greatest value in each bin so that no transient is lost."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oasis_rt.files.record import Record
from oasis_rt.view._packing import Json, pack

MOST_VALUES = 4_000_000  # bins over all cells and planes; each costs the page up to 2.7 bytes
MOST_BINS, FEWEST_BINS = 120_000, 1000
_CHUNK_VALUES = 2_000_000  # read from the record at once
_DFF, _NOISE_UNITS = "\N{GREEK CAPITAL LETTER DELTA}F/F", "\N{GREEK SMALL LETTER SIGMA}"


@dataclass(frozen=True, slots=True)
class Bins:
    """Bins of `width` frames that cover the frame indices below `end`."""

    end: int
    width: int
    frame_rate: float

    @classmethod
    def covering(cls, end: int, frame_rate: float, *, rows: int) -> "Bins":
        most = min(max(MOST_VALUES // max(rows, 1), FEWEST_BINS), MOST_BINS)
        return cls(end, max(math.ceil(end / most), 1), frame_rate)

    @property
    def count(self) -> int:
        return math.ceil(self.end / self.width)

    @property
    def axis(self) -> Json:
        """The time of the first bin's middle, and from one bin to the next."""
        return {"start": (self.width - 1) / 2 / self.frame_rate, "step": self.width / self.frame_rate}

    def empty(self, rows: int) -> NDArray[np.float32]:
        """Lows and highs, (2, rows, bins)."""
        return np.full((2, rows, self.count), np.nan, np.float32)

    def fill(self, extremes: NDArray[np.float32], frames: NDArray[np.int64], values: NDArray[Any]) -> None:
        """Set the bins in which `frames`, the ascending indices of the columns of `values`, fall."""
        bins, starts = np.unique(frames // self.width, return_index=True)
        finite = np.where(np.isfinite(values), values, np.nan)
        extremes[0][:, bins] = np.fmin.reduceat(finite, starts, axis=1)
        extremes[1][:, bins] = np.fmax.reduceat(finite, starts, axis=1)


def pack_traces(record: Record, bins: Bins) -> Json:
    """Every cell's "traces", in dF/F if that is known, and OASIS's spikes as "deconvolved" if it ran.

    A trace's "noise" is one noise unit, in its own. That of an indicator that dims is turned over.
    """
    rows, is_dff = len(record.cell_ids), record.dff_missing is None
    sums = np.zeros((2, rows))  # of the traces times the fluorescence, and of its squares
    fluorescence, deconvolved = bins.empty(rows), None if record.lag is None else bins.empty(rows)
    chunk = bins.width * max(_CHUNK_VALUES // (bins.width * max(rows, 1)), 1)
    for start in range(0, bins.end, chunk):
        traces = record.traces(start=start, stop=start + chunk)
        bins.fill(fluorescence, traces.frames, traces.dff if is_dff else traces.fluorescence)
        if is_dff:
            seen = np.isfinite(traces.dff)
            sums += [
                (each * traces.fluorescence).sum(1, where=seen) for each in (traces.dff, traces.fluorescence)
            ]
        if deconvolved is not None:
            bins.fill(deconvolved, traces.frames, traces.deconvolved)
    noise, unit = (
        np.divide(sums[0], sums[1], out=np.ones(rows), where=sums[1] > 0),
        _DFF if is_dff else _NOISE_UNITS,
    )
    if sums[0].sum() < 0:
        fluorescence, unit = -fluorescence[::-1], f"-{unit}"
    return {
        "traces": _pack_levels(fluorescence, bins, with_lows=bins.width > 1)
        | {"noise": np.abs(noise).tolist(), "unit": unit if is_dff or record.kind == "run" else ""},
        "deconvolved": None if deconvolved is None else _pack_levels(deconvolved, bins, with_lows=False),
    }


def _pack_levels(extremes: NDArray[np.float32], bins: Bins, *, with_lows: bool) -> Json:
    """Each row in levels from 1 at its `bottom` to 255 at its `top`. Level 0 is a gap."""
    bottom, top = _range(extremes)
    extremes -= bottom[:, None]
    extremes *= 254 / np.where(top > bottom, top - bottom, 1)[:, None]
    low, high = np.fmax(extremes + 1.5, 0).astype(np.uint8)
    return bins.axis | {
        "bins": bins.count,
        "bottom": bottom.tolist(),
        "top": top.tolist(),
        "low": pack(low, "uint8") if with_lows else None,
        "high": pack(high, "uint8"),
    }


def pack_series(
    name: str, unit: str, frames: NDArray[np.int64], values: NDArray[Any], bins: Bins, *, reach: float
) -> Json:
    """One value for each frame, as a lane of the timeline that spans at least `reach` each side of zero."""
    extremes = bins.empty(1)
    bins.fill(extremes, frames, values[None])
    bottom, top = (float(each[0]) for each in _range(extremes))
    return bins.axis | {
        "name": name,
        "unit": unit,
        "range": [min(bottom, -reach), max(top, reach)],
        "low": pack(extremes[0], "float32") if bins.width > 1 else None,
        "high": pack(extremes[1], "float32"),
    }


def _range(extremes: NDArray[np.float32]) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """Each row's least and greatest value, widened to hold zero."""
    return np.fmin.reduce(extremes[0], axis=1, initial=0), np.fmax.reduce(extremes[1], axis=1, initial=0)
