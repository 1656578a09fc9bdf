# build: avx2
# build: avx512
"""Kernels that advance every neuron by one sample. They trust their arguments and allocate nothing.

State is an array (blocks, fields, LANES): neuron i is lane `i % LANES` of block `i // LANES`. A block
is read as a struct of short arrays, so that a branch-free loop over its lanes becomes vector code.
"""

from libc.math cimport INFINITY, NAN, fabs, sqrt
from libc.string cimport memcpy

from oasis_rt._crew cimport Crew, Part, Task

include "../_buffers.pxi"
include "../_prefetch.pxi"

cdef enum:
    LANES = 16

BLOCK_LANES = LANES

cdef extern from *:
    """
    /* GCC turns two choices on one condition into a branch, and may then fail to vectorise the loop. */
    #if defined(__GNUC__) && !defined(__clang__) && __GNUC__ >= 12
    #pragma GCC optimize("no-thread-jumps")
    #endif
    #if defined(__GNUC__)
    #define INLINED_VOID inline __attribute__((always_inline)) void
    #elif defined(_MSC_VER)
    #define INLINED_VOID __forceinline void
    #else
    #define INLINED_VOID void
    #endif
    #define LARGEST_SAMPLE 1e100
    #define NEGLIGIBLE 1e-100
    """
    # Returned by a loop over lanes. Only inside its caller can the compiler see that its arrays are apart.
    ctypedef void Inlined "INLINED_VOID"
    const double LARGEST_SAMPLE  # beyond it, squares could overflow: such a sample counts as missing
    const double NEGLIGIBLE  # what decays below it is set to 0, as denormal numbers are slow

ctypedef double Lanes[LANES]


cdef inline bint is_present(double sample) noexcept nogil:
    return fabs(sample) < LARGEST_SAMPLE


cdef inline double pick(bint condition, double if_true, double if_false) noexcept nogil:
    """Unlike a conditional expression, this evaluates both sides, and so needs no branch."""
    return if_true if condition else if_false


cdef inline double clipped(double value, double low, double high) noexcept nogil:
    return min(max(value, low), high)


cdef inline double flushed(double value) noexcept nogil:
    return pick(fabs(value) > NEGLIGIBLE, value, 0)


cdef inline void copy_lanes(double* target, const double* source, Py_ssize_t count) noexcept nogil:
    """Copy the first `count` lanes, or all; a full block is a copy of constant size, which is inlined."""
    if count >= LANES:
        memcpy(target, source, sizeof(Lanes))
    else:
        memcpy(target, source, count * sizeof(double))


cdef inline Py_ssize_t wrapped(Py_ssize_t slot, Py_ssize_t slots) noexcept nogil:
    return slot - slots if slot >= slots else slot


def field_names(fields: dict, prefix: str = "") -> list:
    """The members of a struct in order, given the dict that Cython makes of it."""
    names = []
    for name, member in fields.items():
        names += field_names(member, f"{name}_") if isinstance(member, dict) else [prefix + name]
    return names


def gather_lanes(double[:, :, ::1] state, const Py_ssize_t[::1] kept):
    """Move neuron `kept[i]` to place i. `kept` rises."""
    cdef size_t i, old
    cdef Py_ssize_t field, n_fields = state.shape[1]
    cdef double* source
    cdef double* target
    with nogil:
        for i in range(<size_t>kept.shape[0]):
            old = kept[i]
            if old != i:
                source = &state[old // LANES, 0, old % LANES]
                target = &state[i // LANES, 0, i % LANES]
                for field in range(n_fields):
                    target[field * LANES] = source[field * LANES]


include "_online_ar1.pxi"
include "_online_ar2.pxi"
include "_detector_state.pxi"
include "_detector_filter.pxi"
include "_detector_learning.pxi"
include "_detector_glitches.pxi"
include "_detector_oasis.pxi"
include "_detector_oasis_trigger.pxi"
include "_detector_step.pxi"
