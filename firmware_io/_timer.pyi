from collections import deque
from collections.abc import Callable, Mapping, Sequence
from threading import Lock

class Timer:
    ended: deque[tuple[int, float, float, float]]
    def __init__(
        self,
        commands: Sequence[bytes],
        put: Callable[[bytes], object],
        *,
        by_line: bool,
        port: int | None,
        modem: bool = False,
        inverted: bool = False,
    ) -> None: ...
    def switch(self, widths: Mapping[int, float], not_after: float) -> bool: ...
    def write(self, data: bytes, *, lowers: bool) -> None: ...
    def run(self, starting: Lock) -> None: ...
    def halt(self) -> None: ...
    def unfinished(self) -> list[tuple[int, float, float]]: ...
