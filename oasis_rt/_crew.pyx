"""Shares each pass over a large image between the calling thread and a helper.

The halves depend on the image's size alone, so it makes no difference who does them. The caller takes back
a half that the helper has not begun, and so never waits for it to be scheduled.
"""

from cpython.mem cimport PyMem_RawCalloc, PyMem_RawFree
from cpython.pythread cimport (
    WAIT_LOCK, PyThread_acquire_lock, PyThread_allocate_lock, PyThread_release_lock,
    PyThread_start_new_thread, PyThread_type_lock,
)

import os

cdef extern from "pythread.h":
    void PyThread_free_lock(PyThread_type_lock lock) noexcept nogil

cdef extern from "_crew.h":
    double seconds() noexcept nogil
    long peek(long* at) noexcept nogil
    long exchange(long* at, long value) noexcept nogil
    bint replace(long* at, long old, long value) noexcept nogil
    long this_thread() noexcept nogil
    void keep_apart(long thread, int* avoided) noexcept nogil

cdef int FEWEST_BINS = 20_000  # a smaller image stays in one core's cache, and a pass is over too soon
cdef double ALERT_S = 100e-6  # for which either thread watches for the other, before it sleeps
cdef double STALL_S = 1e-3  # a wait this much longer than a half shows that the helper has lost its core
cdef double MOST_ARREARS = 5, AMENDS = 0.5  # halves that it came too late for, less this for each other
# In passes, of which a frame has about 25.
cdef long long FIRST_REST = 250, LONGEST_REST = 16_000  # for which the caller then works alone
cdef long long SOON = 2500  # after a rest, within which another failure lengthens the next

cdef enum:  # the second half
    NONE, OFFERED, TAKEN, AWAITED, DONE, DISMISSED


cdef struct Desk:
    long state, asleep, is_relieved
    long helper  # the system's number for it
    int avoided  # the core that it is kept from
    long is_half_left  # the second of the two threads to leave frees the desk
    Task task
    void* owner
    void* details
    Part part
    PyThread_type_lock bell, finish  # held, except to wake the helper and the caller


cdef class Crew:
    """One thread at a time may `share`, unless there is only one part."""

    def __init__(self, long long n_bins=0, threads=1):
        self.n_parts = MOST_PARTS if n_bins >= FEWEST_BINS else 1
        n_cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        if min(self.n_parts, threads, n_cores) > 1:
            self.desk = hire()

    def __dealloc__(self):
        if self.desk:
            dismiss(self.desk)

    @property
    def has_helper(self):
        return self.desk != NULL

    def rouse(self):
        """Work is about to come, and the helper takes some tens of microseconds to wake."""
        if self.is_helped():
            wake(self.desk)

    def relieve(self):
        """No work will come for a while, so the helper need not watch for it."""
        if self.desk:
            exchange(&self.desk.is_relieved, True)

    cdef bint is_helped(self) noexcept nogil:
        return self.desk and self.n_passes >= self.rests_until

    cdef void share(self, Task task, void* owner, void* details, int count) noexcept nogil:
        """Do the task for every part of `range(count)`."""
        cdef Part first = Part(0, 0, self.middle(count)), second = Part(1, first.stop, count)
        cdef Desk* desk = self.desk
        cdef double start, halfway
        if self.n_parts == 1:
            task(owner, details, first)
            return
        self.n_passes += 1
        if not self.is_helped():
            self.is_reversed = not self.is_reversed
            task(owner, details, second if self.is_reversed else first)
            task(owner, details, first if self.is_reversed else second)
            return
        start = seconds()
        desk.task, desk.owner, desk.details, desk.part = task, owner, details, second
        exchange(&desk.state, OFFERED)
        wake(desk)
        task(owner, details, first)
        if replace(&desk.state, OFFERED, NONE):
            task(owner, details, second)
            self.arrears += 1
            if self.arrears > MOST_ARREARS:
                self.bench()
            return
        self.arrears = max(self.arrears - AMENDS, 0)
        halfway = seconds()
        await_half(desk, halfway + ALERT_S)
        if seconds() - halfway > halfway - start + STALL_S:
            self.bench()

    cdef void bench(self) noexcept nogil:
        """A helper without a core of its own takes the caller's, if only on a virtual machine's host."""
        cdef bint is_soon = self.rest and self.n_passes < self.rests_until + SOON
        self.rest = min(4 * self.rest, LONGEST_REST) if is_soon else FIRST_REST
        self.rests_until, self.arrears = self.n_passes + self.rest, 0


cdef Desk* hire() except NULL:
    cdef Desk* desk = <Desk*>PyMem_RawCalloc(1, sizeof(Desk))
    if not desk:
        raise MemoryError
    desk.asleep, desk.avoided, desk.bell, desk.finish = True, -1, held_lock(), held_lock()
    if <int>PyThread_start_new_thread(assist, desk) == -1:
        desk.is_half_left = True  # nobody takes an offer, so the caller does all
    return desk


cdef PyThread_type_lock held_lock() except NULL:
    cdef PyThread_type_lock lock = PyThread_allocate_lock()
    if not lock:
        raise MemoryError
    PyThread_acquire_lock(lock, WAIT_LOCK)
    return lock


cdef void assist(void* place) noexcept nogil:
    """The helper's whole life. It never touches Python."""
    cdef Desk* desk = <Desk*>place
    cdef double bedtime
    exchange(&desk.helper, this_thread())
    while not replace(&desk.state, DISMISSED, DISMISSED):
        PyThread_acquire_lock(desk.bell, WAIT_LOCK)
        bedtime = seconds() + ALERT_S
        while True:
            if peek(&desk.state) == OFFERED and replace(&desk.state, OFFERED, TAKEN):
                desk.task(desk.owner, desk.details, desk.part)
                if exchange(&desk.state, DONE) == AWAITED:
                    PyThread_release_lock(desk.finish)
                bedtime = seconds() + ALERT_S
            elif peek(&desk.is_relieved) or seconds() > bedtime:
                break
        exchange(&desk.asleep, True)
    leave(desk)


cdef void wake(Desk* desk) noexcept nogil:
    exchange(&desk.is_relieved, False)
    if exchange(&desk.asleep, False):
        keep_apart(peek(&desk.helper), &desk.avoided)
        PyThread_release_lock(desk.bell)


cdef void await_half(Desk* desk, double bedtime) noexcept nogil:
    while peek(&desk.state) == TAKEN and seconds() < bedtime:
        pass
    if replace(&desk.state, TAKEN, AWAITED):
        PyThread_acquire_lock(desk.finish, WAIT_LOCK)
    exchange(&desk.state, NONE)


cdef void dismiss(Desk* desk) noexcept nogil:
    exchange(&desk.state, DISMISSED)
    wake(desk)
    leave(desk)


cdef void leave(Desk* desk) noexcept nogil:
    if exchange(&desk.is_half_left, True):
        PyThread_free_lock(desk.bell)
        PyThread_free_lock(desk.finish)
        PyMem_RawFree(desk)
