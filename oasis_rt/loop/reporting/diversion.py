"""Python prints a warning on the thread that raises it. During a frame, it goes to the loop instead.

`warnings.catch_warnings` would take the warnings of every thread, so `showwarning` is wrapped.
"""

import threading
import warnings
from collections.abc import Callable
from typing import Any

_thread = threading.local()


class _Show:
    def __init__(self, previous: Callable[..., None]) -> None:
        self.previous = previous

    def __call__(self, message: Warning | str, *details: Any, **named: Any) -> None:
        warn = getattr(_thread, "warn", None)
        if warn is not None:
            warn(str(message))
        if warn is None or self._only_collects():
            self.previous(message, *details, **named)

    def _only_collects(self) -> bool:
        """As inside `catch_warnings(record=True)`."""
        sink = getattr(getattr(warnings, "_showwarnmsg_impl", None), "__self__", None)
        return isinstance(sink, list) and getattr(self.previous, "__module__", None) == "warnings"


class Diverted:
    """Within it, this thread's warnings go to `warn`. The program's filters still apply."""

    def __init__(self, warn: Callable[[str], None]) -> None:
        self._warn = warn

    def __enter__(self) -> None:
        if not isinstance(warnings.showwarning, _Show):  # the program may have set its own since last time
            warnings.showwarning = _Show(warnings.showwarning)
        self._outer, _thread.warn = getattr(_thread, "warn", None), self._warn

    def __exit__(self, *exception: object) -> None:
        _thread.warn = self._outer


def restore() -> None:
    if isinstance(show := warnings.showwarning, _Show):
        warnings.showwarning = show.previous
