"""What all arrays share: finding the frames among any number of axes."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oasis_rt.files._movies.part import MOST_CHANNELS, Selection, check_size

_LETTERS = {
    **dict.fromkeys(("t", "time", "frame", "frames"), "T"),
    **dict.fromkeys(("z", "plane", "planes", "depth"), "Z"),
    **dict.fromkeys(("c", "channel", "channels"), "C"),
    **dict.fromkeys(("y", "height", "row", "rows"), "Y"),
    **dict.fromkeys(("x", "width", "column", "columns"), "X"),
}


@dataclass(frozen=True, kw_only=True)
class Layout:
    where: tuple[int | slice | None, ...]  # an index into the array, with None in the place of time
    n_frames: int
    frame_shape: tuple[int, int]
    transposed: bool

    def take(self, array: Any, frames: int | slice) -> NDArray[Any]:
        """A frame, or a slice of frames along the first axis."""
        taken = np.asarray(array[tuple(frames if index is None else index for index in self.where)])
        if isinstance(frames, slice):
            kept = [index for index in self.where if not isinstance(index, int)]
            taken = np.moveaxis(taken, kept.index(None), 0) if None in kept else taken[None]
        return taken.swapaxes(-1, -2) if self.transposed else taken


def letters(names: Iterable[object]) -> str:
    """The labels of axes with these names."""
    return "".join(_LETTERS.get(str(name).lower(), "Q") for name in names)


def lay_out(shape: Sequence[int], labels: str | None, selection: Selection, path: Path) -> Layout:
    """`labels` has the file's letter for each axis. The caller's own win, and only they turn a frame."""
    if len(shape) < 2:
        raise ValueError(f"{path} holds an array of shape {tuple(shape)}, not (frames, rows, columns)")
    if selection.axes is not None and len(labels := selection.axes) != len(shape):
        raise ValueError(f"axes={labels!r} does not fit the shape {tuple(shape)} of {path}")
    if labels is None or len(labels) != len(shape) or not labels.count("Y") == labels.count("X") == 1:
        last = "YXC" if len(shape) > 3 and shape[-1] <= MOST_CHANNELS else "YX"
        labels = ("T" + "Q" * len(shape))[: len(shape) - len(last)] + last
    axes = list(zip(labels, shape, strict=True))
    located = iter(selection.locate([axis for axis in axes if axis[0] not in "YX"], path))
    where = tuple(slice(None) if label in "YX" else next(located) for label in labels)
    n_frames = shape[where.index(None)] if None in where else 1
    transposed = selection.axes is not None and labels.index("X") < labels.index("Y")
    sides = [length for label, length in axes if label in "YX"]
    frame_shape = check_size(path, sides[::-1] if transposed else sides, n_frames)
    return Layout(where=where, n_frames=n_frames, frame_shape=frame_shape, transposed=transposed)
