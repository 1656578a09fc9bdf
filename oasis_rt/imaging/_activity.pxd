# Where the two halves of the joint fit meet. `imaging` keeps the background, and `cells` the sources.

cdef struct Run:  # of bins in a row
    int first, stop

cdef struct View:  # how an image was seen
    float* signal  # in noise units; NaN where it is missing
    float* precision  # one over the noise of each bin
    Run* whole  # of each row, bins of which none is missing; NULL if none is missing anywhere
    unsigned char* stirred  # of each row, whether the background's last step has changed it; NULL for all
    int patience  # images for which what was made from `precision` may be kept; 0 is for ever


cdef class Sources:
    cdef float* residual  # the signal less the sources; 0 where it is missing

    cdef void begin(self, View view) noexcept nogil
    cdef void catch_up(self) noexcept nogil
    cdef void refit(self) noexcept nogil
    cdef void finish(self) noexcept nogil
    cdef void forget(self) noexcept nogil
    cdef void take_out_rest(self, float* detail) noexcept nogil
    cdef float agreed_step(self, float likely) noexcept nogil
    cdef void read_traces(self, Py_ssize_t n, Py_ssize_t* slots, double* out) noexcept nogil
    cdef void confirm(self, Py_ssize_t n, Py_ssize_t* slots, unsigned char* fired,
                      long long frame) noexcept nogil


cdef class Backdrop:
    cdef readonly float smoothing, smooth_noise, scale
    cdef readonly bint ready
    cdef readonly double focus
    cdef float unsteadiness, extra_variance, focus_shake, brightness, mean_brightness
    cdef float* smooth_bins
    cdef float* precision_bins

    cdef bint explain(self, float* image, Sources sources) except -1 nogil
    cdef float per_noise(self, int y, int x) noexcept nogil
    cdef float glow(self, int y, int x, bint averaged) noexcept nogil
