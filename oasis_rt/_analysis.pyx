"""From a frame to `fired` in one call, which lets go of the interpreter once and so waits for it once."""

from cpython.object cimport PyObject_GenericSetAttr as set_field
from libc.math cimport NAN

from oasis_rt.imaging._activity cimport Backdrop, Sources
from oasis_rt.imaging._registration cimport Aligner
from oasis_rt.spikes._streaming cimport DetectorStep

import numpy as np

from oasis_rt.result import Candidate, FrameResult

include "_buffers.pxi"

cdef enum Status:
    OK, UNREGISTERED, DISTURBED, SKIPPED

cdef tuple STATUS_NAMES = ("ok", "unregistered", "disturbed", "skipped")


cdef class Outputs:
    """The arrays of one result."""

    cdef object fluorescence, spikes, deconvolved, fired
    cdef double* values  # the fluorescence, and then the detector's four rows
    cdef unsigned char* flags

    def __init__(self, Py_ssize_t n):
        rows, self.fired = np.empty((5, n)), np.empty(n, bool)
        self.fluorescence, self.spikes, self.deconvolved = rows[0], rows[1], rows[4]
        self.values, self.flags = <double*>data_of(rows), <unsigned char*>data_of(self.fired)


cdef class Analysis:
    cdef Aligner registration
    cdef Backdrop activity
    cdef Sources sources
    cdef DetectorStep detector
    cdef Outputs outputs  # for the next result
    cdef float* image
    cdef Py_ssize_t* slots
    cdef object stages, looks, bin_size, lag, ids, held_slots
    cdef tuple changes

    def __init__(self, stages, lag):
        self.stages, self.lag, self.changes = stages, lag, ()
        self.registration, self.activity, self.sources = stages.registration, stages.activity, stages.sources
        self.image, self.bin_size = <float*>data_of(stages.registration.image), stages.binning.size
        self.looks = stages.discovery and stages.discovery.looks

    def follow(self, ids, slots, DetectorStep detector not None, tuple changes):
        self.ids, self.held_slots, self.slots = ids, slots, <Py_ssize_t*>data_of(slots, sizeof(Py_ssize_t))
        self.detector, self.changes, self.outputs = detector, self.changes + changes, None

    cpdef prepare(self):
        if self.outputs is None:
            self.outputs = Outputs(self.detector.n)

    cpdef run(self, frame, long long index, resting):
        cdef Status status = SKIPPED
        cdef bint is_seen = frame is not None
        self.prepare()
        if is_seen:
            self.registration.hold(frame)
        with nogil:
            if is_seen and not self.registration.align_held():
                status = UNREGISTERED
            elif is_seen:
                status = OK if self.activity.explain(self.image, self.sources) else DISTURBED
            self.decide(status, index)
        return self.result(status, index, resting)

    cdef void decide(self, Status status, long long index) noexcept nogil:
        """The detector steps on every frame, but sees no sample until the warm-up is over."""
        cdef double* values = self.outputs.values
        cdef Py_ssize_t i, n = self.detector.n
        if status == OK and self.activity.ready:
            self.sources.read_traces(n, self.slots, values)
            self.detector.take(values, self.outputs.flags, values + n)
            self.sources.confirm(n, self.slots, self.outputs.flags, index)
            return
        for i in range(n):
            values[i] = NAN
        self.detector.take(values, self.outputs.flags, values + n)
        if status == OK:
            self.sources.read_traces(n, self.slots, values)

    cdef result(self, Status status, long long index, resting):
        """The constructor of a frozen dataclass would take as long as the detector."""
        cdef bint has_candidates = status == OK and self.activity.ready and self.looks is not None
        candidates = self.looks.lit_candidates(Candidate, self.bin_size) if has_candidates else ()
        result = FrameResult.__new__(FrameResult)
        set_field(result, "index", index)
        set_field(result, "status", STATUS_NAMES[<int>status])
        set_field(result, "cell_ids", self.ids)
        set_field(result, "fluorescence", self.outputs.fluorescence)
        set_field(result, "spikes", self.outputs.spikes)
        set_field(result, "fired", self.outputs.fired)
        set_field(result, "deconvolved", self.outputs.deconvolved)
        set_field(result, "lag", self.lag)
        set_field(result, "shift", self.registration.shift)
        set_field(result, "registration_quality", NAN if status == SKIPPED else self.registration.quality)
        set_field(result, "focus", self.activity.focus if status == OK else NAN)
        set_field(result, "changes", self.changes)
        set_field(result, "candidates", candidates)
        set_field(result, "resting", resting)
        self.outputs, self.changes = None, ()
        return result
