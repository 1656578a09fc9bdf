"""From a raw frame to a registered, binned image. docs/methods/motion.md has the method and its limits."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from oasis_rt import _checks
from oasis_rt._crew import Crew
from oasis_rt._planes import planes
from oasis_rt.imaging._opening import shows_only_the_sensor
from oasis_rt.imaging._registration import (
    Brightening,
    Follower,
    RunningMean,
    Shading,
    Source,
    Tracker,
    binned_shape,
    is_ready,
)
from oasis_rt.imaging._rim import Rim

SMALLEST_GRID = 24  # bins a side; a smaller frame holds too little to register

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
    shift: tuple[
        float, float
    ]  # raw pixels (down, right) that the tissue has moved; if not ok, the last known
    quality: float  # correlation with the template, 0 to 1; NaN if motion correction is off
    ok: bool


def check_frame(
    frame: ArrayLike, shape: tuple[int, ...] | None = None, *, name: str = "frame"
) -> NDArray[Any]:
    """Return `frame` in a layout and type that the kernels take, copying it only if it must."""
    if is_ready(frame, shape):
        return frame  # type: ignore[return-value]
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


class Registration(Follower):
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
        crew: Crew | None = None,
    ) -> None:
        if len(frame_shape) != 2:
            raise ValueError(f"frame_shape must be (rows, columns), not {frame_shape}")
        rows, columns = (_checks.whole("frame_shape", size, minimum=1) for size in frame_shape)
        self.frame_shape = (rows, columns)
        self.binning = _checks.whole("binning", binning, minimum=1)
        (self.image,) = planes(1, binned_shape(self.frame_shape, self.binning))
        self.image[:] = np.nan
        self._frame_rate = _checks.positive("frame_rate", frame_rate)
        self._diameter = _checks.positive("cell_diameter", cell_diameter)
        stored = None if template is None else check_frame(template, self.frame_shape, name="template")
        self._enabled = enabled and min(self.frame_shape) >= SMALLEST_GRID
        self._source, self._crew = Source(rows), crew or Crew()
        if stored is not None:
            self._source.take(stored)
        self._start(None if stored is None else self._source)
        self._brightening = Brightening(max(round(_OPENING_SECONDS * frame_rate), 3))
        self._stored_is_featureless = stored is not None and shows_only_the_sensor(stored)

    @property
    def has_structure(self) -> bool:
        """Whether frames match their mean. If not, `mean_image` is of no use as a later `template`."""
        return self._tracker is not None and self._tracker.has_structure

    def align(self, frame: ArrayLike) -> Alignment:
        """Overwrite `image` with the registered, binned frame: NaN where out of view or unusable."""
        self._is_unlearnt = False
        ok = self._take(check_frame(frame, self.frame_shape))
        return Alignment(self.shift, self.quality, ok)

    def learn(self) -> None:
        """Fold the frame just aligned into the template. Does nothing if it was not ok, or is already in."""
        if not self._is_unlearnt:
            return
        if not self._brightening.undecided:
            self._mean.fold(self._source)
            self._shading.learn(self._source)
        self._is_unlearnt = False
        self._source.release()
        if self._tracker is not None:
            self._tracker.learn()

    def mean_image(self) -> NDArray[np.float32] | None:
        """A copy of the full-resolution registered mean, or None before any frame. Safe from any thread."""
        mean = self._mean
        if not mean.n_frames:
            return None
        image = mean.pixels.copy()
        unseen = np.isnan(image)
        if unseen.all():
            return None
        if unseen.any():
            image[unseen] = image.mean(where=~unseen, dtype=np.float64)
        return image

    def _start(self, stored: Source | None) -> None:
        shape, rate, diameter = self.frame_shape, self._frame_rate, self._diameter
        self._mean = RunningMean(shape, rate, self._crew)
        self._shading = Shading(self.image, shape, self.binning, diameter, rate, self._crew)
        self._tracker = None
        if self._enabled:
            self._tracker = Tracker(
                shape, diameter, rate, stored, lambda grid, step: Rim(grid, diameter / step), self._crew
            )

    def _starts_again(self, tracker: Tracker, ok: bool, has_brightened: bool) -> bool:
        unmatched = tracker.awaits_stored_field and tracker.frames_lost >= _UNMATCHED_FRAMES
        if unmatched and self._stored_is_featureless:
            self._warn_once(_FEATURELESS)
        elif not (has_brightened and shows_only_the_sensor(self._mean.pixels)):
            is_lost = (
                not tracker.awaits_stored_field and tracker.frames_lost > _LOST_SECONDS * self._frame_rate
            )
            if not ok and (unmatched or is_lost):
                self._warn_once(_UNMATCHED if unmatched else _LOST)
            return False
        self._start(None)
        return True

    def _warn_once(self, message: str) -> None:
        if not self._has_warned:
            self._has_warned = True
            warnings.warn(message, RuntimeWarning, stacklevel=4)
