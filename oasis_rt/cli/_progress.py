"""A progress bar that is drawn by a thread of its own, so that a suspended terminal holds up no frame."""

import contextlib
import sys
import threading
from typing import Self

from tqdm import tqdm


class Progress:
    def __init__(self, total: int) -> None:
        self._total, self._frames, self._cells = total, 0, 0
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._draw, name="oasis-rt progress", daemon=True)

    def add_frame(self, *, cells: int) -> None:
        self._frames, self._cells = self._frames + 1, cells

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._done.set()
        self._thread.join(1)  # the loop is still open, and has to be closed whatever the terminal does

    def _draw(self) -> None:
        interval = 0.2 if sys.stderr.isatty() else 10  # seconds between updates; a log should stay short
        with contextlib.suppress(OSError), tqdm(total=self._total, unit=" frames", dynamic_ncols=True) as bar:
            while True:
                done = self._done.wait(interval)
                bar.set_postfix_str(f"{self._cells} cells", refresh=False)
                bar.update(self._frames - bar.n)
                if done:
                    return
