"""Leaving the lines low when the process is interrupted or suspended, or ends."""

import atexit
import contextlib
import ctypes
import functools
import os
import signal
import sys
import threading
from collections.abc import Callable
from types import FrameType
from typing import Any, Protocol

from oasis_rt import _console


def _named(*names: str) -> list[int]:
    return [getattr(signal, name) for name in names if hasattr(signal, name)]


_ENDING = _named("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")
_ABRUPT = _named(
    "SIGQUIT", "SIGTSTP", "SIGTTIN", "SIGTTOU"
)  # these keep their effect, once the lines are low
_KEYS = {"SIGINT": "Ctrl-C", "SIGTSTP": "Ctrl-Z"}
_PATIENCE = 0.1  # seconds
_CTRL_CLOSE_EVENT = 2  # on Windows; those above it are log-off and shutdown


class GuardedLoop(Protocol):
    def disarm(self, reason: str = ...) -> object: ...
    def close(self) -> None: ...


class GuardedOutput(Protocol):
    def all_low(self) -> None: ...
    def wait_low(self) -> bool: ...
    def close(self) -> None: ...


_loops: list[GuardedLoop] = []
_outputs: list[GuardedOutput] = []

if hasattr(os, "register_at_fork"):  # a worker process that is told to end must leave the lines alone
    os.register_at_fork(after_in_child=_loops.clear)
    os.register_at_fork(after_in_child=_outputs.clear)


def guard(loop: GuardedLoop) -> None:
    _loops.append(loop)
    _install()


def guard_output(output: GuardedOutput) -> None:
    _outputs.append(output)
    _install()


def release(guarded: Any) -> bool:
    """False if it had been released before."""
    found = False
    for group in (_loops, _outputs):
        with contextlib.suppress(ValueError):
            group.remove(guarded)
            found = True
    if not (_loops or _outputs) and threading.current_thread() is threading.main_thread():
        for number in (*_ENDING, *_ABRUPT):
            if isinstance(handler := signal.getsignal(number), _Handler):
                signal.signal(number, handler.previous)
    return found


def _install() -> None:
    """Python lets only the main thread set handlers; what is made elsewhere is still closed at exit."""
    atexit.unregister(_close_all)
    atexit.register(_close_all)  # last, so that it runs before anything that may be slow
    _watch_console_window()
    if threading.current_thread() is threading.main_thread():
        for number in (*_ENDING, *_ABRUPT):
            handler = signal.getsignal(number)
            if handler is not None and handler != signal.SIG_IGN and not isinstance(handler, _Handler):
                signal.signal(number, _Handler(handler))


def _close_all() -> None:
    for output in list(_outputs):
        output.all_low()
    with contextlib.ExitStack() as stack:  # the loops first, and each even if another raises
        for close in [each.close for each in _outputs] + [each.close for each in _loops]:
            stack.callback(close)


@functools.cache
def _watch_console_window() -> object:
    """Python gets no signal in time when a Windows console is closed. The cache keeps the callback alive."""
    if sys.platform != "win32":
        return None

    @ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_ulong)
    def on_event(event: int) -> bool:
        if event >= _CTRL_CLOSE_EVENT:
            _close_all()
        return False

    ctypes.windll.kernel32.SetConsoleCtrlHandler(on_event, True)
    return on_event


class _Handler:
    """Each has its own `previous`, since a handler that has replaced one of them may call it in turn."""

    def __init__(self, previous: Callable[[int, FrameType | None], Any] | int) -> None:
        self.previous = previous

    def __call__(self, number: int, frame: FrameType | None) -> None:
        name = signal.Signals(number).name
        _stop_all(_KEYS.get(name, name))
        if callable(self.previous):
            self.previous(number, frame)
        elif number in _ABRUPT:
            _console.flush(_PATIENCE)
            current = signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)
            signal.signal(number, current)  # a suspended process has been resumed
        else:
            signal.signal(number, signal.SIG_DFL)  # a second signal ends the process at once
            raise SystemExit(128 + number)  # unwinds `with` blocks, so that the record is finished


def _stop_all(reason: str) -> None:
    """The interrupted code may be sending. Our outputs allow for that; a loop is left to another thread."""
    workers = [
        threading.Thread(target=loop.disarm, args=(reason,), name="oasis-rt disarm") for loop in _loops
    ]
    for worker in workers:
        worker.start()
    for output in list(_outputs):
        output.all_low()
    for output in list(_outputs):
        output.wait_low()
    for worker in workers:
        worker.join(_PATIENCE)
