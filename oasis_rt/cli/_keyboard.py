"""Arming and disarming from the terminal, while a command runs."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator

from oasis_rt.cli._terminal import Terminal
from oasis_rt.loop.safety.remote import Remote

HINT = "Keys: d or the space bar disarms. To arm, type arm and press Enter."


class Keys:
    """One key disarms, but arming takes a whole line, which nobody types by accident."""

    def __init__(self, remote: Remote, say: Callable[[str], None]) -> None:
        self._remote, self._say = remote, say
        self._line = ""

    def press(self, key: str) -> None:
        if key in "\r\n":
            line, self._line = self._line, ""
            if line.lower() == "arm":
                self._say(self._remote.arm().text)
            elif line:
                self._say(HINT)
        elif key in "\b\x7f":
            self._line = self._line[:-1]
        elif key in "dD ":
            self._say(self._remote.disarm().text)
            self._line = ""
        else:
            self._line = self._line[-len("arm") :] + key  # enough to tell it from a longer word


@contextlib.contextmanager
def listening(remote: Remote, say: Callable[[str], None]) -> Iterator[None]:
    """Take keys within this block, if the input is a terminal. A pipe or a file is left unread."""
    if sys.stdin is None or not sys.stdin.isatty():
        yield
        return
    keys, done = Keys(remote, say), threading.Event()
    terminal = Terminal()

    def listen() -> None:
        with contextlib.suppress(OSError, EOFError), contextlib.closing(terminal):  # its window may close
            while not done.is_set():
                for key in terminal.read():
                    keys.press(key)

    thread = threading.Thread(target=listen, name="oasis-rt keyboard", daemon=True)
    thread.start()
    say(HINT)
    try:
        yield
    finally:
        done.set()
        thread.join()
