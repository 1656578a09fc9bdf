"""What a closed loop needs from the analysis before it and the output after it, and how it is steered."""

from collections.abc import Callable, Mapping
from typing import Any, Literal, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from oasis_rt.cells.cell import CellSet
from oasis_rt.pulse import Pulse
from oasis_rt.result import CloseUp, FrameResult

Delivery = Literal["sent", "late", "busy", "port fault", "closed"]


class Source(Protocol):
    """Turns frames into results, as a `Pipeline` does. The loop hands each frame on untouched.

    A source may also have `settings` (a dict that can be saved as JSON), `mean_image`, `frame_shape`
    and `warm_up_frames`; whoever wants these reads them with `getattr` and a default.
    """

    @property
    def frame_rate(self) -> float: ...

    @property
    def cells(self) -> CellSet:
        """A snapshot that any thread may read. It is empty if the source's units have no footprints."""

    def process(self, frame: Any, *, on_result: Callable[[FrameResult], object] | None = None) -> FrameResult:
        """Analyse one frame, and call `on_result` as soon as its spikes are known."""

    def skip(self, count: int = 1) -> FrameResult:
        """Let `count` frames pass unseen. The result is that of the last one.

        After a pause, `count` may be in the millions.
        """


@runtime_checkable
class Deconvolving(Protocol):
    """A source whose results hold `deconvolved`."""

    @property
    def lag(self) -> int: ...

    def pending(self) -> list[FrameResult]:
        """The results that `lag` skipped frames would give. Changes nothing."""


@runtime_checkable
class Picturing(Protocol):
    """A source that gives a record more pictures than the mean, as a `Pipeline` does."""

    def _start_projecting(self) -> None: ...

    def _projections(self) -> dict[str, NDArray[np.float32]]: ...

    def _close_up(self, row: int) -> CloseUp | None: ...


def lag_of(source: Source) -> int | None:
    """None for a source without `deconvolved`."""
    return source.lag if isinstance(source, Deconvolving) else None


class Output(Protocol):
    """TTL lines, numbered from 0, as `open_output` gives them.

    An output may also have `wait_low`, `maybe_high` and `take_pulses`, as `firmware_io.Output` has.
    Without those, the lines count as low once `all_low` has returned, unless there is a `fault`.
    """

    @property
    def n_lines(self) -> int: ...

    @property
    def fault(self) -> str | None:
        """Why the output has stopped working, or None while it works."""

    def check(self, line: int, pulse: Pulse) -> None:
        """Raise ValueError if the device cannot put this pulse on this line."""

    def send(self, pulses: Mapping[int, Pulse], *, deadline: float) -> Mapping[int, Delivery]:
        """Start the pulses before `deadline`, a `time.perf_counter` time, or never. Never blocks."""

    def all_low(self) -> None:
        """End every pulse and train now."""

    def close(self) -> None: ...


class Controls(Protocol):
    """The members of `ClosedLoop` with which a person's button or key steers it, from any thread."""

    @property
    def armed(self) -> bool: ...

    @property
    def maybe_high(self) -> tuple[int, ...]: ...

    @property
    def switches(self) -> dict[str, bool]: ...

    def arm(self) -> None: ...

    def disarm(self, reason: str = "") -> bool: ...
