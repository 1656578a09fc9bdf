"""From a raw frame to a registered, binned image. docs/methods/motion.md has the method and its limits."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from oasis_rt import _checks
from oasis_rt.imaging import _registration as kernel
from oasis_rt.imaging._evidence import Brightening
from oasis_rt.imaging._matching import (
    ORIGIN,
    SMALLEST_GRID,
    UNMOVED,
    Field,
    Shift,
    binned_shape,
)
from oasis_rt.imaging._shading import Shading
from oasis_rt.imaging._template import RunningMean, shows_only_the_sensor
from oasis_rt.imaging._tracker import Tracker

_NATIVE_TYPES = frozenset(map(np.dtype, ("uint8", "int16", "uint16", "int32", "float32", "float64")))
_LOST_SECONDS = 2.0  # before a warning
_UNMATCHED_FRAMES = 10  # before a warning about a stored template
_OPENING_SECONDS = 0.3  # of brighter frames, before the earlier ones are suspected of being dark
_LOST = "frames no longer match the template, and are refused until they do: check the shutter and the focus"
_UNMATCHED = (
    "frames do not match the stored template, and are refused until they do: "
    "check the field, depth and zoom, or set motion_correction=False"
)
_FEATURELESS = "the stored template shows too little to be found: the cells are taken to be where they were"


class Alignment(NamedTuple):
    shift: Shift  # raw pixels (down, right) that the tissue has moved; if not ok, the last known
    quality: float  # correlation with the template, 0 to 1; NaN if motion correction is off
    ok: bool


_UNMEASURED = Alignment(ORIGIN, math.nan, True)


def check_frame(
    frame: ArrayLike, shape: tuple[int, ...] | None = None, *, name: str = "frame"
) -> NDArray[Any]:
    """Return `frame` in a layout and type that the kernels take, copying it only if it must."""
    try:
        array = np.asarray(frame)
    except ValueError as error:
        raise ValueError(f"a {name} must be a 2-D array of pixels: {error}") from error
    if array.dtype.kind not in "buif":
        found = array.dtype if isinstance(frame, np.ndarray) else type(frame).__name__
        raise TypeError(f"a {name} must be an array of real numbers, not {found}")
    if array.ndim != 2:
        raise ValueError(f"a {name} must be 2-D (rows, columns), but has shape {array.shape}")
    if not array.size:
        raise ValueError(f"a {name} must not be empty, but has shape {array.shape}")
    if shape is not None and array.shape != tuple(shape):
        raise ValueError(
            f"the {name} has shape {array.shape}, but this movie's frames have shape {tuple(shape)}"
        )
    if isinstance(frame, np.ma.MaskedArray):
        array = np.where(np.ma.getmaskarray(frame), np.nan, array)
    if array.dtype in _NATIVE_TYPES and array.flags.c_contiguous and array.flags.aligned:
        return array
    native = array.dtype.newbyteorder("=")
    with np.errstate(over="ignore"):  # what does not fit becomes inf, which counts as missing
        return np.array(array, native if native in _NATIVE_TYPES else np.float32, order="C")


class Registration:
    """Corrects motion and bins, against a template that it learns from the frames themselves.

    Call `align` on each frame and read `image`; then, if the frame was ok, call `learn` before the frame's
    buffer is reused. The first frame sets the coordinates, unless `template` (an earlier `mean_image`) does.

    Shifts are measured from the second frame, and are reliable after 20 learnt frames. Until then only blank
    frames, and frames that do not match a given `template`, are refused. With `enabled=False`, or frames
    under 24 pixels a side, frames are only binned and averaged.
    """

    def __init__(
        self,
        frame_shape: tuple[int, ...],
        *,
        frame_rate: float,
        cell_diameter: float,
        binning: int = 1,
        enabled: bool = True,
        template: ArrayLike | None = None,
    ) -> None:
        if len(frame_shape) != 2:
            raise ValueError(f"frame_shape must be (rows, columns), not {frame_shape}")
        rows, columns = (_checks.whole("frame_shape", size, minimum=1) for size in frame_shape)
        self.frame_shape = (rows, columns)
        self.binning = _checks.whole("binning", binning, minimum=1)
        self.image = np.full(binned_shape(self.frame_shape, self.binning), np.nan, np.float32)
        self._frame_rate = _checks.positive("frame_rate", frame_rate)
        self._diameter = _checks.positive("cell_diameter", cell_diameter)
        stored = None if template is None else check_frame(template, self.frame_shape, name="template")
        self._extents = np.empty((rows, 2))
        source = None if stored is None else self._without_padding(stored)
        self._mean = RunningMean(self.frame_shape, self._frame_rate)
        self._tracker: Tracker | None = None
        if enabled and min(self.frame_shape) >= SMALLEST_GRID:
            self._tracker = Tracker(self.frame_shape, self._diameter, self._frame_rate, source)
        self._shading = Shading(self.frame_shape, self.binning, self._diameter, self._frame_rate)
        self._unlearnt: tuple[kernel.Source, Field] | None = None
        self._brightening = Brightening(max(round(_OPENING_SECONDS * frame_rate), 3))
        self._stored_is_featureless = stored is not None and shows_only_the_sensor(stored)
        self._warned = False

    @property
    def has_structure(self) -> bool:
        """Whether frames match their mean. If not, `mean_image` is of no use as a later `template`."""
        return self._tracker is not None and self._tracker.history.has_structure

    def align(self, frame: ArrayLike) -> Alignment:
        """Overwrite `image` with the registered, binned frame: NaN where out of view or unusable."""
        source = self._without_padding(check_frame(frame, self.frame_shape))
        self._unlearnt = None
        alignment = _UNMEASURED if self._tracker is None else self._track(self._tracker, source)
        field = UNMOVED if self._tracker is None else self._tracker.field
        self._shading.render(source, field, self.image)
        if alignment.ok:
            self._unlearnt = source, field
        return alignment

    def learn(self) -> None:
        """Fold the frame just aligned into the template. Does nothing if it was not ok, or is already in."""
        if self._unlearnt is None:
            return
        if not self._brightening.undecided:
            self._mean.fold(*self._unlearnt)
            self._shading.learn(*self._unlearnt, self.image)
        self._unlearnt = None
        if self._tracker is not None:
            self._tracker.learn()

    def mean_image(self) -> NDArray[np.float32] | None:
        """A copy of the full-resolution registered mean, or None before any frame. Safe from any thread."""
        return self._mean.snapshot()

    def _without_padding(self, image: NDArray[Any]) -> kernel.Source:
        source = kernel.Source(image)
        source.leave_out_padding(self._extents)
        return source

    def _track(self, tracker: Tracker, frame: kernel.Source) -> Alignment:
        ok = tracker.track(frame)
        unmatched = tracker.awaits_stored_field and tracker.frames_lost >= _UNMATCHED_FRAMES
        if unmatched and self._stored_is_featureless:
            self._warn_once(_FEATURELESS)
            return self._start_again(frame)
        if not tracker.is_stored and self._shutter_has_opened(tracker.contrast, ok=ok):
            return self._start_again(frame)
        lost = not tracker.awaits_stored_field and tracker.frames_lost > _LOST_SECONDS * self._frame_rate
        if unmatched or lost:
            self._warn_once(_UNMATCHED if unmatched else _LOST)
        elif ok:
            self._warned = False
        return Alignment(tracker.shift, tracker.match.correlation, ok)

    def _shutter_has_opened(self, contrast: float, *, ok: bool) -> bool:
        return self._brightening.has_lasted(contrast, ok=ok) and shows_only_the_sensor(self._mean.pixels)

    def _start_again(self, frame: kernel.Source) -> Alignment:
        self._mean = RunningMean(self.frame_shape, self._frame_rate)
        self._shading = Shading(self.frame_shape, self.binning, self._diameter, self._frame_rate)
        self._tracker = Tracker(self.frame_shape, self._diameter, self._frame_rate, None)
        return Alignment(ORIGIN, 0.0, self._tracker.track(frame))

    def _warn_once(self, message: str) -> None:
        if not self._warned:
            self._warned = True
            warnings.warn(message, RuntimeWarning, stacklevel=4)
