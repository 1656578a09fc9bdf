"""Keys as they are pressed, without Enter. `Terminal.read` waits only briefly, and may return nothing."""

import sys
import time

if sys.platform == "win32":
    import msvcrt

    _NAP = 0.02  # seconds
    _ESCAPES = "\x00\xe0"  # before the code of a function key, which may look like a letter

    class Terminal:
        def read(self) -> str:
            if not msvcrt.kbhit():
                time.sleep(_NAP)
                return ""
            if (key := msvcrt.getwch()) in _ESCAPES:
                msvcrt.getwch()
                return ""
            return key

        def close(self) -> None:
            """The console was not changed."""

else:
    import contextlib
    import os
    import re
    import select
    import termios

    _NAP = 0.1
    _LOCAL_MODES, _CHARACTERS = 3, 6  # places in a terminal's attributes
    _FUNCTION_KEY = re.compile(r"\x1b[\[O][0-9;]*.")  # the left arrow ends in a D

    class Terminal:
        """It is touched only in the foreground: from the background, that would suspend the run."""

        def __init__(self) -> None:
            self._descriptor = sys.stdin.fileno()
            self._before: list | None = None

        def read(self) -> str:
            if not self._is_ours():
                time.sleep(_NAP)
                return ""
            self._unbuffer()  # each time, since a shell puts its own settings back after Ctrl-Z
            if not (select.select([self._descriptor], [], [], _NAP)[0] and self._is_ours()):
                return ""
            if not (typed := os.read(self._descriptor, 1024)):
                raise EOFError
            return _FUNCTION_KEY.sub("", typed.decode(errors="replace"))

        def close(self) -> None:
            if self._before is not None and self._is_ours():
                with contextlib.suppress(termios.error):
                    termios.tcsetattr(self._descriptor, termios.TCSANOW, self._before)

        def _is_ours(self) -> bool:
            try:
                return os.tcgetpgrp(self._descriptor) == os.getpgrp()
            except OSError:  # it does not control this process, so there is no background
                return True

        def _unbuffer(self) -> None:
            try:
                attributes = termios.tcgetattr(self._descriptor)
                if attributes[_LOCAL_MODES] & termios.ICANON:
                    self._before = termios.tcgetattr(self._descriptor)
                    attributes[_LOCAL_MODES] &= ~termios.ICANON
                    attributes[_CHARACTERS][termios.VMIN], attributes[_CHARACTERS][termios.VTIME] = 1, 0
                    termios.tcsetattr(self._descriptor, termios.TCSANOW, attributes)
            except termios.error as error:
                raise EOFError from error
