"""Feeds recorded or simulated frames to a session's loop, as a microscope would."""

import heapq
import itertools
import time
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Protocol

from oasis_rt.cli._progress import Progress
from oasis_rt.cli._session import Session

_NAP = 0.1  # seconds; the longest that a signal waits to be noticed


class Frames(Protocol):
    def __len__(self) -> int: ...
    def __iter__(self) -> Iterator[Any]: ...


def replay(session: Session, movies: Mapping[int, Frames], *, speed: float | None) -> None:
    """Play each plane's movie, in turn, at `speed` times its frame rate or else as fast as possible.

    At the true speed the loop is told how late each frame is, so that it behaves as it would on a rig.
    """
    loop = session.loop
    frame_rate = sum(pipeline.frame_rate for pipeline in loop.pipelines.values())
    total = sum(map(len, movies.values()))
    with Progress(total) as progress:
        start = None
        try:
            for number, slot, plane, frames in _in_turn(movies):
                frame, position = next(frames), number * len(movies) + slot
                start = start or time.perf_counter() - position / frame_rate / (speed or 1)
                age = _wait(session, start + position / frame_rate / speed) if speed else None
                if session.stop_signal is not None:
                    break
                loop.on_frame(frame, plane=plane, frame_number=number, age=age if speed == 1 else None)
                if loop.closed or session.watch.has_failed:
                    break
                progress.add_frame(cells=session.watch.cells)
        except (OSError, ValueError) as error:
            loop.fail("The rest of the movie could not be read", error)


def _in_turn(movies: Mapping[int, Frames]) -> Iterable[tuple[int, int, int, Iterator[Any]]]:
    """Each frame's number, its place in a volume, its plane and that plane's stream. Any may be missing."""
    turns = (
        zip(
            map(int, getattr(movie, "frame_numbers", range(len(movie)))),
            itertools.repeat((slot, plane, iter(movie))),
        )
        for slot, (plane, movie) in enumerate(sorted(movies.items()))
    )
    return ((number, *rest) for number, rest in heapq.merge(*turns))


def _wait(session: Session, due: float) -> float:
    """Sleep until `due`, and return how long ago that was."""
    while (early := due - time.perf_counter()) > 0 and session.stop_signal is None:
        time.sleep(min(early, _NAP))
    return -early
