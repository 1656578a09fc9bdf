"""The Python end of the ScanImage bridge. See docs/guides/scanimage.md."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from oasis_rt._checks import flag
from oasis_rt.hooks._controls import Controls
from oasis_rt.hooks._listener import Listener
from oasis_rt.hooks._protocol import Arm, Frame, Message, Mode, Note, Start, Stop
from oasis_rt.loop.closed_loop import ClosedLoop

__all__ = ["DEFAULT_PORT", "Scan", "Server", "matlab_path"]

DEFAULT_PORT = 7347


def matlab_path() -> Path:
    """The folder of the installed .m files, to add to MATLAB's path."""
    return Path(__file__).resolve().parent / "matlab"


@dataclass(frozen=True, kw_only=True, slots=True)
class Scan:
    """What ScanImage has begun to acquire."""

    frame_rate: float  # of each plane, and so the volume rate
    planes: int
    frame_shape: tuple[int, int]  # rows and columns of the first frame


class Server:
    """Listens for ScanImage's user function from the moment that it is made.

    `port=0` takes any free port. A `host` other than loopback needs a `token`, which the sender must then
    give. Frames of a Focus are analysed only with `focus=True`.
    """

    def __init__(
        self,
        *,
        host: str = "127.0.0.1",
        port: int = DEFAULT_PORT,
        token: str | None = None,
        focus: bool = False,
    ) -> None:
        self._focus = flag("focus", focus)
        self._controls = Controls()
        self._warn = self._controls.warn
        self._held: deque[Message] = deque()  # taken from the inbox by `wait_for_scan`, for `run`
        self._planes: int | None = None
        self._acquiring = False
        self._listener = Listener(host, port, token, self._controls)

    @property
    def host(self) -> str:
        return self._listener.host

    @property
    def port(self) -> int:
        return self._listener.port

    @property
    def acquiring(self) -> bool:
        """Whether an acquisition that is analysed has begun and not ended."""
        return self._acquiring

    def wait_for_scan(self, *, until: Callable[[], object] = lambda: False) -> Scan | None:
        """Wait for the first frame, so that pipelines can be made to fit it. `run` then begins with it.

        Returns None if the server is closed or `until()` becomes true first.
        """
        start = arm = None
        for message in self._messages(until):
            match message:
                case Start() | Stop():
                    start = message if isinstance(message, Start) and self._takes(message) else None
                case Arm():
                    arm = message
                case Frame() if start is not None:
                    self._held.extend(each for each in (arm, start, message) if each is not None)
                    rows, columns = message.pixels.shape
                    return Scan(frame_rate=start.frame_rate, planes=start.planes, frame_shape=(rows, columns))
        return None

    def run(
        self, loop: ClosedLoop, *, once: bool = False, until: Callable[[], object] = lambda: False
    ) -> None:
        """Give the frames to `loop`, on this thread, until it or the server is closed or `until()` is true.

        With `once`, return when ScanImage ends a Grab or a Loop. A lost connection ends nothing.
        """
        if not isinstance(loop, ClosedLoop):
            raise TypeError(f"run needs a ClosedLoop, such as ClosedLoop(pipeline), not {loop!r}")
        self._controls.begin(loop)
        try:
            for message in self._messages(lambda: loop.closed or until()):
                match message:
                    case Frame() if self._acquiring:
                        _analyse(loop, message)
                    case Start():
                        self._start(loop, message)
                    case Arm():
                        self._controls.arm(loop, message)
                    case Stop() if self._acquiring:
                        self._stop(loop, message)
                        if once and not message.lost:
                            return
        finally:
            self._controls.end()
            loop.stop_acquisition()

    def close(self) -> None:
        """Stop listening. Any thread may call this; `run` then returns."""
        self._listener.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _messages(self, until: Callable[[], object]) -> Iterator[Message]:
        inbox = self._listener.inbox
        while not (inbox.closed or until()):
            message = self._held.popleft() if self._held else inbox.get()
            if isinstance(message, Note):
                self._warn(f"ScanImage: {message.text}")
            elif message is not None:
                yield message

    def _takes(self, start: Start) -> bool:
        if start.mode is Mode.FOCUS and not self._focus:
            self._warn("Focus is not analysed. Press Grab or Loop, or start the server with --focus.")
        elif start.mode is Mode.SLOW_STACK:
            self._warn("A slow stack is not analysed, because its depth changes.")
        elif self._planes not in (None, start.planes):
            self._warn(
                f"An acquisition of {start.planes} planes is not analysed: the first had {self._planes}."
            )
        else:
            return True
        return False

    def _start(self, loop: ClosedLoop, start: Start) -> None:
        self._acquiring = self._takes(start)
        if self._acquiring:
            self._planes = start.planes
            loop.start_acquisition(frame_rate=start.frame_rate)
            if absent := [plane for plane in loop.pipelines if plane >= start.planes]:
                loop.warn(f"ScanImage scans {start.planes} planes, so the planes {absent} get no frames.")
        else:
            loop.stop_acquisition()

    def _stop(self, loop: ClosedLoop, stop: Stop) -> None:
        self._acquiring = False
        loop.stop_acquisition()
        if stop.lost:
            loop.warn("The connection to ScanImage was lost during an acquisition.")


def _analyse(loop: ClosedLoop, frame: Frame) -> None:
    shape = getattr(loop.pipelines.get(frame.plane), "frame_shape", None)
    if shape not in (None, frame.pixels.shape):  # as of a snapshot between trials, which is no fault
        loop.warn(f"Frames of shape {frame.pixels.shape} are not analysed: the first had {shape}.")
        return
    loop.on_frame(
        frame.pixels,
        plane=frame.plane,
        frame_number=frame.number,
        timestamp=frame.timestamp,
        age=frame.age + time.perf_counter() - frame.received,
    )
