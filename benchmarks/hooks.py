"""The latency of benchmarks/latency.py through each hook: the real engines, and the real .m files in Octave.

Name some of direct, bridge, octave, pymmcore and pycromanager to run only those; each takes half a minute.
"bridge" sends from Python, and so times the protocol and the server. "octave" adds Octave's interpreter.
"""

import multiprocessing
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest import mock

import numpy as np
from latency import FRAME_RATE, Bench, directly, paced

import oasis_rt as rt
from oasis_rt.hooks import pycromanager, pymmcore
from oasis_rt.hooks.scanimage import Server
from support import bridge, engines

Frames = Sequence[np.ndarray]


def noting(function: Callable[..., Any], entries: list[float]) -> Callable[..., Any]:
    def noted(*arguments: Any, **keywords: Any) -> Any:
        entries.append(time.perf_counter())
        return function(*arguments, **keywords)

    return noted


class Engine:
    """Delivers frames through an engine. `waits` gets the time of each from the core to the callback."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.waits: list[float] = []

    def __call__(self, loop: rt.ClosedLoop, frames: Frames) -> list[float]:
        entries: list[float] = []

        def processor(loop: rt.ClosedLoop) -> Callable[..., Any]:
            process = noting(pycromanager.image_processor(loop), entries)
            return lambda image, metadata: process(image, metadata)

        def on_frame(self: Any, image: Any, event: Any, meta: Any) -> None:
            take(self, image, event, meta)

        take = noting(pymmcore.Attachment._frame, entries)
        on_frame.__name__ = "_frame"  # by which the engine finds the method again
        ages: list[float] = []
        loop.attach(
            SimpleNamespace(start=id, frame=lambda report: ages.append(report.age), notice=id, close=list)
        )
        with (
            closing(getattr(engines, self.name)()) as engine,
            mock.patch.object(engines, "image_processor", processor),
            mock.patch.object(pymmcore.Attachment, "_frame", on_frame),
        ):
            engine.load(frames, FRAME_RATE)
            engine.acquire(loop, range(len(frames)))
        self.waits = ages
        return entries


@contextmanager
def movie_file(frames: Frames) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        np.array(frames, "<i2").tofile(path := Path(folder, "movie"))
        yield path


def _send(port: int, path: Path, shape: tuple[int, int]) -> list[float]:
    entries, frames = [], np.fromfile(path, "<i2").reshape(-1, *shape)
    with bridge.Sender(port) as sender:
        sender.send(bridge.start(FRAME_RATE))
        for number, pixels in enumerate(paced(frames)):
            entries.append(time.perf_counter())
            sender.send(bridge.frame(pixels, number))
        sender.send(bridge.message(bridge.STOP))
    return entries


def _scan(port: int, path: Path, shape: tuple[int, int], count: int) -> list[float]:
    with closing(bridge.Octave()) as octave:
        octave(f"hSI = StandIn('2020', '{path}', {shape[0]}, {shape[1]}, {FRAME_RATE}); hSI.paced = true")
        print(octave(f"oasis_rt_register(hSI, 'Port', {port}); hSI.run('grab', {count})"), end="")
        print(f"The user function takes {1e3 * np.median(octave.numbers('hSI.durations')):.2f} ms in Octave.")
        return list(np.array(octave.numbers("hSI.entries")) + (time.perf_counter() - time.time()))


def over_tcp(loop: rt.ClosedLoop, frames: Frames, *, octave: bool, transits: list[float]) -> list[float]:
    """`transits` gets the time of each frame from the sender's callback to `on_frame`."""
    arrivals: list[float] = []
    spawn = multiprocessing.get_context("spawn")
    with (
        movie_file(frames) as path,
        Server(port=0) as server,
        ThreadPoolExecutor(1) if octave else ProcessPoolExecutor(1, spawn) as pool,
        mock.patch.object(loop, "on_frame", noting(loop.on_frame, arrivals)),
    ):
        send = partial(_scan, count=len(frames)) if octave else _send
        sending = pool.submit(send, server.port, path, frames[0].shape)
        server.run(loop, once=True, until=lambda: sending.done() and sending.exception())
        entries = sending.result()
    if len(arrivals) < len(entries):
        sys.exit(f"Only {len(arrivals)} of {len(entries)} frames arrived: is the computer busy?")
    transits += list(np.subtract(arrivals, entries))
    return entries


def main() -> None:
    chosen = sys.argv[1:] or ["direct", "bridge", "octave", "pymmcore", "pycromanager"]
    bench, direct = Bench(), np.nan
    for name in chosen:
        if name == "direct":
            bench.show("on_frame", seconds := bench.measure(directly))
            direct = np.median(seconds)
        elif name in ("bridge", "octave"):
            transits: list[float] = []
            seconds = bench.measure(partial(over_tcp, octave=name == "octave", transits=transits))
            bench.show("bridge, from Octave" if name == "octave" else "bridge, from Python", seconds)
            bench.show("  of which before on_frame", np.array(transits))
            print(f"  the median is {1e3 * (np.median(seconds) - direct):.2f} ms above on_frame's")
        else:
            engine = Engine(name.capitalize())
            bench.show(name, bench.measure(engine))
            bench.show("  before it, from the core", np.array(engine.waits))


if __name__ == "__main__":
    main()
