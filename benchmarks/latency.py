"""From callback entry to the byte at the far end of a pty, on the 512 x 512 reference movie paced at 30 Hz.

`Bench.measure` takes any way of delivering the frames, so other benchmarks can time a hook with it.
"""

import multiprocessing
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from multiprocessing.connection import Connection
from pathlib import Path

import numpy as np
from common import CELL_DIAMETER, FRAME_RATE, reference_frames
from numpy.typing import NDArray

import oasis_rt as rt
from oasis_rt.firmware_io import open_output
from oasis_rt.loop.events import FrameReport, Notice, RunStart

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from support.far_end import FarEnd

SETTLING_FRAMES, TIMED_FRAMES = 750, 600

# Gives the loop each frame, and returns the `time.perf_counter()` at which each entered the callback.
Deliver = Callable[[rt.ClosedLoop, Sequence[np.ndarray]], Sequence[float]]


def paced(frames: Sequence[np.ndarray]) -> Iterator[np.ndarray]:
    start = time.perf_counter()
    for number, frame in enumerate(frames):
        time.sleep(max(0, start + number / FRAME_RATE - time.perf_counter()))
        yield frame


def directly(loop: rt.ClosedLoop, frames: Sequence[np.ndarray]) -> list[float]:
    entries = []
    for frame in paced(frames):
        entries.append(time.perf_counter())
        loop.on_frame(frame)
    return entries


def _listen(pipe: Connection) -> None:
    with FarEnd() as far:
        pipe.send(far.port)
        pipe.recv()
    pipe.send(far.rises())


@contextmanager
def distant_end() -> Iterator[tuple[str, list[float]]]:
    """A pty read by another process, free of our GIL. The list gets line 0's rising edges at the end."""
    ours, theirs = multiprocessing.Pipe()
    multiprocessing.get_context("spawn").Process(target=_listen, args=(theirs,), daemon=True).start()
    rises: list[float] = []
    yield ours.recv(), rises
    ours.send("done")
    rises += ours.recv()


class Sent:
    """An observer that notes, for each frame, whether it sent a pulse."""

    def __init__(self) -> None:
        self.flags: list[bool] = []

    def frame(self, report: FrameReport) -> None:
        self.flags.append(any(trigger.sent for trigger in report.triggers))

    def start(self, run: RunStart) -> None: ...
    def notice(self, notice: Notice) -> None: ...
    def close(self) -> None: ...


class Bench:
    def __init__(self) -> None:
        frames = list(reference_frames()[: SETTLING_FRAMES + TIMED_FRAMES].copy())
        settled = len(frames) * SETTLING_FRAMES // (SETTLING_FRAMES + TIMED_FRAMES)
        self.settling, self.timed = frames[:settled], frames[settled:]

    def measure(self, deliver: Deliver = directly) -> NDArray[np.float64]:
        """Each pulse's latency in seconds, with the cells found, and discovery and the record running."""
        pipeline = rt.Pipeline(frame_rate=FRAME_RATE, cell_diameter=CELL_DIAMETER)
        for frame in self.settling:
            pipeline.process(frame)
        sent = Sent()
        with distant_end() as (port, rises), tempfile.TemporaryDirectory() as folder:
            loop = rt.ClosedLoop(  # every frame with a spike is to send a pulse, however slow it was
                pipeline,
                rules=[rt.OnSpike(refractory=0)],
                limits=rt.LineLimits(refractory=0, max_rate=100, max_duty=1, light=False),
                deadline=10,
                output=open_output(port, device="byte"),
                record=Path(folder, "run.db"),
                observers=[sent],
            )
            with loop:
                entries = np.array(deliver(loop, self.timed))
        if loop.fault or not 0 < len(rises) == sum(sent.flags):
            sys.exit(f"{sum(sent.flags)} pulses were sent and {len(rises)} arrived; fault: {loop.fault}")
        return rises - entries[sent.flags]

    def show(self, label: str, seconds: NDArray[np.float64]) -> None:
        median, p99 = 1e3 * np.percentile(seconds, [50, 99])
        print(f"{label:28} median {median:.2f} ms, 99% {p99:.2f} ms, of {len(seconds)}", flush=True)


class Instant:
    """A source whose frames are their own results, so that only the loop is timed."""

    frame_rate, cells = FRAME_RATE, rt.CellSet()

    def process(self, frame: rt.FrameResult, *, on_result: Callable) -> rt.FrameResult:
        on_result(frame)
        return frame

    def skip(self, count: int = 1) -> rt.FrameResult:
        raise RuntimeError("a dry run without timestamps skips nothing")


def own_cost(label: str, rules: list, *, fired: bool) -> None:
    ids, values = np.arange(450), np.zeros(450)
    result = rt.FrameResult(
        index=0, status="ok", cell_ids=ids, fluorescence=values, spikes=values, fired=(ids < 3) & fired
    )
    with rt.ClosedLoop(Instant(), rules=rules, limits=rt.LineLimits(max_rate=100)) as loop:
        seconds = []
        for _ in range(5000):
            start = time.perf_counter()
            loop.on_frame(result)
            seconds.append(time.perf_counter() - start)
    print(f"The loop alone, {label}: median {1e6 * np.median(seconds):.0f} us a frame")


def main() -> None:
    cells = range(20)
    four = [rt.OnSpike(), rt.Coincidence(cells=cells), rt.Ensemble(cells=cells, threshold=3)]
    own_cost("a quiet frame", [rt.OnSpike()], fired=False)
    own_cost("a trigger", [rt.OnSpike(refractory=0)], fired=True)
    own_cost("four rules", [*four, rt.Clamp(cells=cells, target=1, channel=1)], fired=True)
    bench = Bench()
    bench.show("on_frame to the far end", bench.measure())


if __name__ == "__main__":
    main()
