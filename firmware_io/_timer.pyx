"""The levels of eight lines, and a thread that ends their pulses without the GIL.

One command may set every line, so whoever writes must know all levels. Every write therefore goes through
the timer, under a mutex that is never held together with the GIL.
"""

import ctypes
import os
from collections import deque

from cpython.pythread cimport (
    WAIT_LOCK,
    PyThread_acquire_lock,
    PyThread_allocate_lock,
    PyThread_free_lock,
    PyThread_release_lock,
    PyThread_type_lock,
)
from cpython.time cimport perf_counter
from libc.math cimport INFINITY
from libc.stdint cimport intptr_t


cdef extern from "pythread.h" nogil:
    int PyThread_acquire_lock_timed(PyThread_type_lock lock, long long microseconds, int interruptible)

cdef extern from "_timer.h" nogil:
    const int PORT_STALLED
    const double COARSE_WAIT
    int port_write(intptr_t port, const unsigned char *data, int size)
    int port_switch(intptr_t port, int dtr, int asserted)
    void nap(double seconds)
    void ask_for_priority()

cdef enum:
    LINES = 8
    LONGEST = 2  # bytes in one command
    RAISED = -2  # beside the header's outcomes: `put` has raised `exception`
    TOO_LATE = -3

ctypedef struct Pulses:
    unsigned int mask  # the lines for which the arrays hold
    double rose[LINES]
    double asked[LINES]
    double fell[LINES]


cdef class Timer:
    """`commands[levels]` sets all lines; if `by_line`, `commands[2 * line + level]` sets one.

    It writes to the descriptor or handle `port`. With `modem`, each byte is instead such an index for RTS or
    DTR. Without a port it calls `put`, has no use for `run`, and leaves the locking to its caller.
    """

    cdef readonly object ended  # a deque of (line, rose, asked, fell), which each call brings up to date
    cdef object put, exception
    cdef intptr_t port
    cdef bint native, modem, inverted, by_line, woken, halted
    cdef unsigned char commands[256][LONGEST]
    cdef int command_size
    cdef int failure  # of the thread's last write
    cdef Pulses high, finished
    cdef PyThread_type_lock mutex, alarm

    def __cinit__(self, commands, put, *, bint by_line, port, bint modem=False, bint inverted=False):
        self.ended, self.put, self.by_line = deque(), put, by_line
        self.native, self.port = port is not None, port or 0
        self.modem, self.inverted = modem, inverted
        self.command_size = len(commands[0])
        for index, command in enumerate(commands):
            for place, byte in enumerate(command):
                self.commands[index][place] = byte
        self.mutex, self.alarm = PyThread_allocate_lock(), PyThread_allocate_lock()
        if not (self.mutex and self.alarm):
            raise MemoryError
        PyThread_acquire_lock(self.alarm, WAIT_LOCK)

    def __dealloc__(self):
        if self.mutex:
            PyThread_free_lock(self.mutex)
        if self.alarm:
            PyThread_free_lock(self.alarm)

    def switch(self, widths, double not_after):
        """End the pulses that are due, and start one on each line of `widths`. False if too late for that."""
        cdef Pulses rising, finished
        cdef int outcome
        rising.mask = 0
        for line, width in widths.items():
            rising.mask |= 1 << line
            rising.asked[line] = width
        with nogil:
            self.enter()
            outcome = self.failure or self.make_edges(&rising, not_after)
            if rising.mask:
                self.wake()
            finished = self.leave()
        return self.conclude(outcome, finished)

    def write(self, bytes data, *, bint lowers):
        """Write any other command. `lowers` says that it sets all lines low."""
        cdef const unsigned char *start = data
        cdef int size = <int>len(data), outcome
        cdef Pulses finished
        with nogil:
            self.enter()
            outcome = self.emit(start, size)
            if lowers and not outcome:
                self.note_falls(self.high.mask)
            finished = self.leave()
        self.conclude(outcome, finished)

    def run(self, starting):
        """The thread's body, until `halt` or a failed write. It releases `starting` as it leaves the GIL."""
        cdef Pulses none
        cdef bint rung = False
        cdef double due
        none.mask = 0
        starting.release()
        with nogil:
            ask_for_priority()
            while not self.halted:
                self.enter()
                self.woken = self.woken and not rung
                if not self.halted:
                    self.failure = self.make_edges(&none, INFINITY)
                due = self.next_fall()
                PyThread_release_lock(self.mutex)
                rung = not self.halted and self.wait(due - perf_counter())

    def halt(self):
        """Make `run` return without another write. This does not wait long for a write that hangs."""
        self.halted = True
        with nogil:
            if PyThread_acquire_lock_timed(self.mutex, 50_000, 0):
                self.wake()
                PyThread_release_lock(self.mutex)

    def unfinished(self):
        """The (line, rose, asked) of each line that is high. Only for when `run` has returned."""
        high = [line for line in range(LINES) if self.high.mask >> line & 1]
        return [(line, self.high.rose[line], self.high.asked[line]) for line in high]

    cdef bint conclude(self, int outcome, Pulses finished) except -1:
        cdef int line
        for line in range(LINES):
            if finished.mask >> line & 1:
                self.ended.append((line, finished.rose[line], finished.asked[line], finished.fell[line]))
        if outcome == RAISED:
            raise self.exception
        if outcome == PORT_STALLED:
            raise TimeoutError("the port has stalled and takes no more bytes")
        if outcome > 0:
            raise ctypes.WinError(outcome) if os.name == "nt" else OSError(outcome, os.strerror(outcome))
        return outcome != TOO_LATE

    cdef void enter(self) noexcept nogil:
        if self.native:
            PyThread_acquire_lock(self.mutex, WAIT_LOCK)

    cdef Pulses leave(self) noexcept nogil:
        """Returns the pulses that have ended since the last call."""
        cdef Pulses finished = self.finished
        self.finished.mask = 0
        if self.native:
            PyThread_release_lock(self.mutex)
        return finished

    cdef bint wait(self, double seconds) noexcept nogil:
        """Sleep for at most this long. True if `wake` ended it."""
        cdef double coarse = min(seconds - COARSE_WAIT, 1.0)
        if coarse > 0:
            return PyThread_acquire_lock_timed(self.alarm, <long long>(1e6 * coarse) + 1, 0)
        if seconds > 0:
            nap(min(seconds, 0.001))
        return False

    # The rest runs between `enter` and `leave`.

    cdef void wake(self) noexcept nogil:
        if not self.woken:
            self.woken = True
            PyThread_release_lock(self.alarm)

    cdef double next_fall(self) noexcept nogil:
        cdef double due = INFINITY
        cdef int line
        for line in range(LINES):
            if self.high.mask >> line & 1:
                due = min(due, self.high.rose[line] + self.high.asked[line])
        return due

    cdef int make_edges(self, const Pulses *rising, double not_after) noexcept nogil:
        """A width counts from before its first write until after its last, so it errs towards too long."""
        cdef double now = perf_counter()
        cdef unsigned int rises = rising.mask if now <= not_after else 0, falls = 0
        cdef int line, outcome
        for line in range(LINES):
            if self.high.mask >> line & 1 and self.high.rose[line] + self.high.asked[line] <= now:
                falls |= 1u << line
        if rises | falls:
            outcome = self.set_levels(self.high.mask & ~falls | rises, rises | falls)
            if outcome:
                return outcome
            self.note_falls(falls)
        self.high.mask |= rises
        for line in range(LINES):
            if rises >> line & 1:
                self.high.rose[line], self.high.asked[line] = now, rising.asked[line]
        return 0 if rises == rising.mask else TOO_LATE

    cdef void note_falls(self, unsigned int falls) noexcept nogil:
        cdef double now = perf_counter()
        cdef int line
        for line in range(LINES):
            if falls >> line & 1:
                self.finished.rose[line] = self.high.rose[line]
                self.finished.asked[line] = self.high.asked[line]
                self.finished.fell[line] = now
        self.finished.mask |= falls
        self.high.mask &= ~falls

    cdef int set_levels(self, unsigned int levels, unsigned int changed) noexcept nogil:
        cdef unsigned char data[LINES * LONGEST]
        cdef int line, place, size = 0
        if not self.by_line:
            return self.emit(self.commands[levels], self.command_size)
        for line in range(LINES):
            if changed >> line & 1:
                for place in range(self.command_size):
                    data[size] = self.commands[2 * line + (levels >> line & 1)][place]
                    size += 1
        return self.emit(data, size)

    cdef int emit(self, const unsigned char *data, int size) noexcept nogil:
        """After a failure the device may hold half a command, which the thread must not complete."""
        cdef int place, outcome = 0
        if not self.native:
            outcome = self.call_put(data, size)
        elif self.modem:
            for place in range(size):
                outcome = port_switch(self.port, data[place] >> 1, data[place] & 1 ^ self.inverted) or outcome
        else:
            outcome = port_write(self.port, data, size)
        if outcome:
            self.halted = True
        return outcome

    # Not inside `emit`: a function with a `with gil` block takes the GIL as it returns, by any branch.
    cdef int call_put(self, const unsigned char *data, int size) noexcept with gil:
        try:
            self.put(data[:size])
        except BaseException as exception:
            self.exception = exception
            return RAISED
        return 0
