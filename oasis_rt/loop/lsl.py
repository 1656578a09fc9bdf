"""The decoders' outputs as a Lab Streaming Layer stream."""

from typing import Any

from oasis_rt._checks import import_extra
from oasis_rt.events import FrameReport, Notice, RunStart

_BUFFER = 10  # seconds of samples kept for a slow inlet


class LslOutlet:
    """An observer that pushes one sample a frame, with a labelled channel for each decoder output.

    Where several planes have decoders, each has a stream, named `name` and "-plane-" and its number.
    Who can see the stream is set by liblsl's own lsl_api.cfg.
    """

    def __init__(self, name: str = "oasis-rt") -> None:
        if not isinstance(name, str) or not name:
            raise ValueError(f"an LSL stream needs a name, not {name!r}")
        self._lsl = import_extra("pylsl", extra="lsl", purpose="An LSL outlet")
        self._name = name
        self._outlets: dict[int, Any] = {}

    def start(self, run: RunStart) -> None:
        decoded = {plane: names for plane, names in run.decoded.items() if names}
        if not decoded:
            raise ValueError("an LSL outlet carries the outputs of decoders, and this loop has none")
        for plane, names in decoded.items():
            name = self._name if len(decoded) == 1 else f"{self._name}-plane-{plane}"
            rate = run.pipelines[plane].frame_rate
            info = self._lsl.StreamInfo(name, "Decoder", len(names), rate, "double64", f"oasis-rt {name}")
            info.set_channel_labels(list(names))
            self._outlets[plane] = self._lsl.StreamOutlet(info, max_buffered=_BUFFER)

    def frame(self, report: FrameReport) -> None:
        if report.plane in self._outlets:
            exposed = self._lsl.local_clock() - report.duration - report.age
            self._outlets[report.plane].push_sample(report.decoded, exposed)

    def notice(self, notice: Notice) -> None:
        """The stream carries samples only."""

    def close(self) -> None:
        self._outlets.clear()  # pylsl ends a stream when its object is dropped
