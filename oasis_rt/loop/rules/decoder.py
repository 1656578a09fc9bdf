"""A causal linear decoder: from the cells' activity to variables such as a cursor's position."""

import json
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray

from oasis_rt._checks import non_negative, positive, whole
from oasis_rt.files.output import new_file
from oasis_rt.files.text import read_lines
from oasis_rt.loop.rules._regression import FOLDS, Filters, Floats, fit_ridge
from oasis_rt.loop.rules.following import NamedCells, cell_ids
from oasis_rt.result import FrameResult

if TYPE_CHECKING:
    from oasis_rt.files.record import Record

FORMAT, VERSION = "oasis-rt decoder", 2
TIME_CONSTANTS = (0.0, 0.15, 0.6)  # seconds; their differences can undo the decay of common indicators
_FEWEST_FRAMES = 4 * FOLDS

Signal = Literal["fluorescence", "deconvolved"]
Target = ArrayLike | Mapping[str, ArrayLike]


@dataclass(frozen=True, eq=False, kw_only=True)
class Decoder:
    """Each output is `offsets` plus a weighted sum of the cells' filtered `signal`. It never changes.

    Make one with `fit`, `fit_record` or `load`. `weights` is (outputs, time constants, cells), and acts
    on the signal less `means`. `scores` is each output's cross-validated R squared. `lag` is the number of
    frames by which a loop has the signal later than the traces that `fit` and `predict` take.
    """

    names: tuple[str, ...]
    cells: tuple[int, ...] = field(repr=False)
    frame_rate: float
    plane: int = 0
    time_constants: tuple[float, ...]
    means: Floats = field(repr=False)
    weights: Floats = field(repr=False)
    offsets: Floats = field(repr=False)
    scores: Floats
    signal: Signal = "fluorescence"
    lag: int = 0

    def __post_init__(self) -> None:
        if isinstance(self.names, str) or not self.names or not all(isinstance(n, str) for n in self.names):
            raise TypeError(f"the outputs' names must be a list of texts, not {self.names!r}")
        checked: dict[str, object] = {
            "names": tuple(self.names),
            "cells": cell_ids(self.cells),
            "frame_rate": positive("frame_rate", self.frame_rate),
            "plane": whole("plane", self.plane),
            "signal": _signal(self.signal),
            "lag": whole("lag", self.lag),
            "time_constants": _time_constants(self.time_constants),
        }
        outputs, filters, cells = len(self.names), len(self.time_constants), len(self.cells)
        shapes = {"means": (cells,), "weights": (outputs, filters, cells), "offsets": (outputs,)}
        for name, shape in (shapes | {"scores": (outputs,)}).items():
            checked[name] = array = np.array(getattr(self, name), np.float64)
            if array.shape != shape or not np.isfinite(array).all():
                raise ValueError(f"{name} must be finite numbers of shape {shape}")
            array.flags.writeable = False
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @classmethod
    def fit(
        cls,
        traces: ArrayLike,
        target: Target,
        *,
        frame_rate: float,
        cells: Iterable[int] | None = None,
        frames: ArrayLike | None = None,
        plane: int = 0,
        time_constants: Sequence[float] = TIME_CONSTANTS,
        signal: Signal = "fluorescence",
        lag: int = 0,
    ) -> "Decoder":
        """Fit on `traces`, the (cells, frames) `signal` that a pipeline gave for the ids `cells`.

        `target` has one value per frame, or is a dict of such arrays by name; a lone array is named
        "decoded". NaN marks what was not measured. `frames` gives the frames' indices if they have gaps.
        For `deconvolved` that stands at the frames which it describes, give the pipeline's `lag`.
        """
        if whole("lag", lag) and _signal(signal) == "fluorescence":
            raise ValueError('lag goes with signal="deconvolved": fluorescence is never late')
        values, ticks = _traces(traces, frames, lag)
        ids = cell_ids(range(len(values)) if cells is None else cells)
        if len(ids) != len(values):
            raise ValueError(f"cells has {len(ids)} ids, but traces has {len(values)} rows")
        names, targets = _targets(target, len(ticks))
        known = np.isfinite(values)
        usable = known.any(axis=0) & np.isfinite(targets).all(axis=0)
        if usable.sum() < _FEWEST_FRAMES:
            raise ValueError(
                f"a fit needs {_FEWEST_FRAMES} frames with traces and target, not {usable.sum()}"
            )
        for name, row in zip(names, targets[:, usable], strict=True):
            if not np.ptp(row):
                raise ValueError(f"the target {name!r} never changes, so there is nothing to decode")
        means = values.sum(axis=1, where=known, dtype=np.float64) / np.maximum(known.sum(axis=1), 1)
        taus = _time_constants(time_constants)
        filters = Filters(means, taus, positive("frame_rate", frame_rate))
        coefficients, scores = fit_ridge(filters.blocks(values, ticks), targets, usable)
        return cls(
            names=names,
            cells=ids,
            frame_rate=frame_rate,
            plane=plane,
            time_constants=taus,
            means=means,
            weights=coefficients[:, 1:].reshape(len(names), len(taus), len(ids)),
            offsets=coefficients[:, 0],
            scores=scores,
            signal=signal,
            lag=lag,
        )

    @classmethod
    def fit_record(
        cls,
        record: "Record | str | os.PathLike[str]",
        target: Target,
        *,
        cells: Iterable[int] | None = None,
        plane: int | None = None,
        time_constants: Sequence[float] = TIME_CONSTANTS,
        signal: Signal = "fluorescence",
    ) -> "Decoder":
        """Fit on a record's `cells`, by default those it ends with. `target` is aligned with its frames."""
        from oasis_rt.files.record import Record

        opened = record if isinstance(record, Record) else Record(record)
        opened = opened if plane is None else opened.plane(plane)
        ids = (opened.cells.ids or opened.cell_ids) if cells is None else cell_ids(cells)
        if not ids:
            raise ValueError(f"{opened.path} has no cells to decode from")
        lag = opened.lag if _signal(signal) == "deconvolved" else 0
        if lag is None:
            raise ValueError(
                f"{opened.path} does not hold deconvolved: replay its movie, or use fluorescence"
            )
        traces = opened.traces(ids)
        return cls.fit(
            np.where(np.isnan(traces.fluorescence), np.nan, getattr(traces, signal)),
            target,
            frame_rate=opened.frame_rate,
            cells=ids,
            frames=traces.frames,
            plane=opened.planes[0],
            time_constants=time_constants,
            signal=signal,
            lag=lag,
        )

    def predict(self, traces: ArrayLike, *, frames: ArrayLike | None = None) -> dict[str, Floats]:
        """What a loop would give for these (cells, frames) traces, whose rows are `cells`."""
        values, ticks = _traces(traces, frames, self.lag)
        if len(values) != len(self.cells):
            raise ValueError(f"the decoder has {len(self.cells)} cells, but traces has {len(values)} rows")
        decoding, outputs = self._start(), np.empty((len(ticks), len(self.names)))
        for span, features in decoding.filters.blocks(values, ticks):
            outputs[span] = decoding.combine(features)
        return dict(zip(self.names, outputs.T, strict=True))

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        version = 1 if self.signal == "fluorescence" else VERSION  # a reader of 1 knows no other signal
        content = {"format": FORMAT, "version": version} | {
            f.name: getattr(self, f.name) for f in fields(self)
        }
        with new_file(Path(path), overwrite=overwrite) as draft:
            draft.write_text(json.dumps(content, default=np.ndarray.tolist) + "\n", "utf-8")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Decoder":
        try:
            content = json.loads("\n".join(read_lines(path)))
        except (ValueError, RecursionError) as error:
            raise ValueError(f"{path} is not a saved decoder: {error}") from None
        if not isinstance(content, dict) or content.get("format") != FORMAT:
            raise ValueError(f"{path} is not a saved decoder")
        try:
            if (version := whole("version", content["version"], minimum=1)) <= VERSION:
                content |= {"signal": "fluorescence", "lag": 0} if version == 1 else {}
                return cls(**{f.name: content[f.name] for f in fields(cls)})
        except KeyError as error:
            raise ValueError(f"the decoder in {path} is damaged: it has no {error}") from None
        except (TypeError, ValueError) as error:
            raise ValueError(f"the decoder in {path} is damaged: {error}") from None
        raise ValueError(f"{path} has format version {version}; update oasis_rt, which reads up to {VERSION}")

    def _start(self) -> "_Decoding":
        return _Decoding(self)


class _Decoding:
    """A decoder's state in one loop."""

    def __init__(self, decoder: Decoder) -> None:
        self.names, self.named = decoder.names, NamedCells(decoder.cells)
        self._signal = decoder.signal
        self.filters = Filters(decoder.means, decoder.time_constants, decoder.frame_rate)
        self._weights, self._offsets = decoder.weights.reshape(len(self.names), -1).T, decoder.offsets

    def combine(self, features: Floats) -> Floats:
        return features @ self._weights + self._offsets

    def step(self, result: FrameResult | None, tick: int) -> dict[str, float]:
        """`result` is None for a frame that was not analysed."""
        values = None if result is None else self.named.mean(getattr(result, self._signal))
        features = self.filters.step(values, tick)
        if features is None:
            return dict.fromkeys(self.names, math.nan)
        return dict(zip(self.names, self.combine(features).tolist(), strict=True))


def _signal(signal: Signal) -> Signal:
    if signal not in get_args(Signal):
        raise ValueError(f"signal must be 'fluorescence' or 'deconvolved', not {signal!r}")
    return signal


def _time_constants(given: Sequence[float]) -> tuple[float, ...]:
    if not len(given):
        raise ValueError("a decoder needs at least one time constant")
    return tuple(non_negative("a time constant", tau) for tau in given)


def _traces(traces: ArrayLike, frames: ArrayLike | None, lag: int) -> tuple[NDArray[Any], NDArray[np.int64]]:
    """The values as a loop has them, `lag` frames late, and their frames."""
    values = np.asarray(traces)
    if values.ndim != 2 or values.dtype.kind not in "fiu":
        raise ValueError(
            f"traces must be numbers of shape (cells, frames), not {values.dtype} {values.shape}"
        )
    ticks = np.arange(values.shape[1]) if frames is None else np.asarray(frames, np.int64)
    if ticks.shape != values.shape[1:] or (np.diff(ticks) < 1).any():
        raise ValueError(f"frames must be {values.shape[1]} rising indices, one for each column of traces")
    if lag:
        source = np.searchsorted(ticks, ticks - lag)
        unseen = np.isnan(values).all(axis=0)
        late = np.where((ticks[source] == ticks - lag) & ~unseen[source], values[:, source], 0)
        values = np.where(unseen, np.nan, late)
    return values, ticks


def _targets(target: Target, n_frames: int) -> tuple[tuple[str, ...], Floats]:
    named = target if isinstance(target, Mapping) else {"decoded": target}
    if not named:
        raise ValueError("target is empty")
    rows = [np.asarray(values, np.float64) for values in named.values()]
    for name, row in zip(named, rows, strict=True):
        if row.shape != (n_frames,):
            raise ValueError(
                f"the target {name!r} has shape {row.shape}, but needs one value for each of the {n_frames} "
                "frames; give several targets as a dict by name"
            )
    return tuple(named), np.array(rows)
