# build: avx2
# build: avx512
"""From a registered image to activity, in noise units. docs/methods/cells.md describes the model:

    image = baseline + sources + smooth field + gain x detail + depth x its pattern + rows + noise

The baseline, the noise and the two patterns are learnt from past frames. All else is fitted to each
frame together.
"""

from libc.math cimport INFINITY, NAN, copysign, expm1, fabs, fabsf, hypot, sqrt, sqrtf

from oasis_rt._crew cimport MOST_PARTS, Crew, Part, Task

import numpy as np

from oasis_rt._planes import planes

include "../_lanes.pxi"
include "_membrane.pxi"
include "_field.pxi"
include "_background.pxi"
include "_activity_rows.pxi"
include "_grid.pxi"
include "_usual.pxi"
include "_focus.pxi"
include "_scene.pxi"

cdef double SMOOTHING_S = 0.25  # about the decay of a transient, so the average is nearly a matched filter
cdef double KNOT_SPACING = 1.5  # cell diameters; a finer field passes for cells, a coarser misses their glow
cdef double ORDINARY_GAIN = 0.1  # what neuropil does all the time
cdef double PATIENCE_S = 1.0  # of refused frames, after which the scene has changed and learning starts again


cdef class Sources:
    """The half of the model that `cells` keeps. This one has no sources."""

    cdef void begin(self, View view) noexcept nogil:
        """`residual` holds a new image. Subtract the sources, at the last one's amplitudes."""

    cdef void catch_up(self) noexcept nogil:
        """Follow the sources that have clearly changed."""

    cdef void refit(self) noexcept nogil:
        """Fit again, after the background has changed `residual`."""

    cdef void finish(self) noexcept nogil:
        """After the joint fit: let SEUDO's blobs take from the traces what belongs to unknown sources."""

    cdef void forget(self) noexcept nogil:
        """The image was refused: the next fit must not start from it."""

    cdef void take_out_rest(self, float* detail) noexcept nogil:
        """Subtract the cells' resting light from the baseline's detail, in noise units, and remember it."""

    cdef float agreed_step(self, float likely) noexcept nogil:
        """The step in gain, near the likely one, that the cells' resting light shows too; or else 0."""
        return 0

    cdef void read_traces(self, Py_ssize_t n, Py_ssize_t* slots, double* out) noexcept nogil:
        """The fit, in noise units."""

    cdef void confirm(self, Py_ssize_t n, Py_ssize_t* slots, unsigned char* fired,
                      long long frame) noexcept nogil:
        """Clear the flags of cells whose rise is doubtful, and set those of cells that have waited for it."""


cdef class Backdrop:
    """What the sources of the last image were seen against.

    `smoothing` is the weight of a new frame in the running averages, and `smooth_noise` their noise.
    `scale` multiplies what was measured, to undo a change of gain. Beyond it, gain or focus may just have
    changed a lit cell's light by the share `unsteadiness`, and the noise by the share `extra_variance`.
    `focus_shake` is the running sum of quick changes in focus, and `brightness` the background over the
    whole field, both in about noise units a bin.
    """

    cdef bint explain(self, float* image, Sources sources) except -1 nogil:
        """Fit the sources and the background together. Return False if they cannot explain the image."""
        return False

    cdef float per_noise(self, int y, int x) noexcept nogil:
        """Converts the background's light to the noise units of one bin."""
        return 1

    cdef float glow(self, int y, int x, bint averaged) noexcept nogil:
        """The smooth field's running average, or else what the last image added to it."""
        return 0


cdef class Activity(Backdrop):
    """Call `measure` on each image, use `signal`, and then call `learn`."""

    cdef Scene scene
    cdef Crew crew
    cdef object shape
    cdef double frame_rate, spacing, slowness
    cdef int n_refused  # in a row

    def __init__(self, shape, *, double frame_rate, double cell_diameter, double slowness=1, Crew crew=None):
        self.slowness, self.crew = slowness, crew or Crew()
        self.shape, self.frame_rate, self.spacing = shape, frame_rate, KNOT_SPACING * cell_diameter
        self.smoothing = min(0.5, -expm1(-1 / (SMOOTHING_S * frame_rate)))
        self.smooth_noise = sqrt(self.smoothing / (2 - self.smoothing))
        self.start_again()

    @property
    def signal(self):
        return self.scene.grid.signal

    @property
    def smooth(self):
        return self.scene.grid.smooth

    @property
    def precision(self):
        return self.scene.grid.precision

    @property
    def baseline(self):
        return self.scene.grid.baseline

    def measure(self, image, Sources sources not None):
        cdef float* bins = start_of(image)
        cdef bint explained
        with nogil:
            explained = self.explain(bins, sources)
        return explained

    cdef bint explain(self, float* image, Sources sources) except -1 nogil:
        if not self.scene.typical:
            self.scene.begin(image)
        cdef bint explained = self.scene.measure(image, sources)
        self.n_refused = 0 if explained else self.n_refused + 1
        if self.n_refused >= max(3, PATIENCE_S * self.frame_rate):
            self.start_again()
        self.publish()
        if explained:
            sources.finish()
        return explained

    def learn(self, image, Sources sources not None):
        cdef float* bins = start_of(image)
        with nogil:
            self.scene.learn(bins, sources)
            self.publish()

    cdef int start_again(self) except -1 with gil:
        grid = ActivityGrid(self.shape, self.spacing, self.crew)
        self.scene, self.n_refused = Scene(grid, self.frame_rate, self.smoothing, self.smooth_noise), 0
        self.scene.longest_transient = LONGEST_TRANSIENT_S * self.slowness
        self.smooth_bins, self.precision_bins = self.scene.grid._smooth, self.scene.grid._precision
        self.publish()

    cdef void publish(self) noexcept nogil:
        cdef float gain = self.scene.grid.background.amounts[GAIN]
        self.ready, self.focus = self.scene.age >= self.scene.warm_up, self.scene.focus.position()
        self.scale = self.scene.scale()
        self.unsteadiness = hypot(self.scene.gain_change(), self.scene.focus.change() / 2)
        self.extra_variance = larger(squared(self.scale * (1 + gain - ORDINARY_GAIN)) - 1, 0)
        self.focus_shake = self.scene.focus.shake
        self.brightness, self.mean_brightness = self.scene.grid.brightness, self.scene.grid.mean_brightness

    cdef float per_noise(self, int y, int x) noexcept nogil:
        return self.scene.grid.unit * self.precision_bins[y * self.scene.grid.stride + x]

    cdef float glow(self, int y, int x, bint averaged) noexcept nogil:
        cdef float recent = self.scene.grid.background.field.at(RECENT, y, x)
        return recent if averaged else self.scene.grid.background.field.at(VALUE, y, x) - recent
