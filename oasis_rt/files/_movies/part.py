"""What every movie reader is asked for, and what it gives back."""

import bisect
import itertools
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

MAX_PIXELS = 2**26  # in one frame: 8192 x 8192
MAX_IMAGES = 2**31  # in one file
MOST_CHANNELS = 4  # where nothing else tells channels from frames or from columns

Axes = Sequence[tuple[str, int]]  # (T, C or Z; anything else is unlabelled) and length, slowest first


class NoFrames(ValueError):
    """The file ends before its first frame."""


class Damaged(ValueError):
    """The file cannot be made sense of."""


@dataclass(frozen=True, kw_only=True)
class Part(ABC):
    """The frames that one or more files give to a movie. It holds no open file, so threads may share it."""

    path: Path
    n_frames: int
    frame_shape: tuple[int, int]
    dtype: np.dtype[Any]
    frame_rate: float | None = None
    pixel_size: tuple[float, float] | None = None  # micrometres from row to row, and column to column
    numbers: NDArray[np.int64] | None = field(default=None, compare=False)  # these skip any lost frames

    @property
    def paths(self) -> tuple[Path, ...]:
        return (self.path,)

    @abstractmethod
    def frames(self, indices: Iterable[int]) -> Iterator[NDArray[Any]]:
        """Open the file and read these frames. Each is a new array."""


@dataclass(frozen=True, kw_only=True)
class _Joined(Part):
    parts: tuple[Part, ...]
    starts: tuple[int, ...]

    @property
    def paths(self) -> tuple[Path, ...]:
        return tuple(path for part in self.parts for path in part.paths)

    def frames(self, indices: Iterable[int]) -> Iterator[NDArray[Any]]:
        for number, run in itertools.groupby(indices, lambda index: bisect.bisect(self.starts, index) - 1):
            start = self.starts[number]
            yield from self.parts[number].frames(index - start for index in run)


def join(parts: Iterable[Part | None], source: Path) -> Part:
    """One part after another."""
    filled = tuple(part for part in parts if part is not None and part.n_frames)
    if not filled:
        raise NoFrames(f"{source} holds no frames")
    first = filled[0]
    if len(filled) == 1:
        return first
    for part in filled:
        if part.frame_shape != first.frame_shape:
            raise ValueError(
                f"{part.path} has frames of shape {part.frame_shape}, but those of {first.path} are "
                f"{first.frame_shape}: they are not one recording"
            )
    *starts, n_frames = 0, *itertools.accumulate(part.n_frames for part in filled)
    numbers = None
    if any(part.numbers is not None for part in filled):
        own = [np.arange(part.n_frames) if part.numbers is None else part.numbers for part in filled]
        numbers = np.cumsum(np.concatenate([np.diff(each, prepend=-1) for each in own])) - 1
    return _Joined(
        path=first.path,
        n_frames=n_frames,
        frame_shape=first.frame_shape,
        dtype=np.result_type(*{part.dtype for part in filled}),
        frame_rate=next((part.frame_rate for part in filled if part.frame_rate), None),
        pixel_size=next((part.pixel_size for part in filled if part.pixel_size), None),
        numbers=numbers,
        parts=filled,
        starts=tuple(starts),
    )


@dataclass(frozen=True, kw_only=True)
class Selection:
    """The caller's options. Those in `settled` have already served to pick files by their names."""

    channel: int | None = None
    plane: int | None = None
    dataset: str | None = None
    axes: str | None = None
    settled: frozenset[str] = frozenset()

    def pick(self, option: str, count: int, path: Path, *, hint: str = "") -> int:
        """The chosen one of `count` channels or planes. It is never guessed."""
        value = getattr(self, option)
        if count == 1 and (value is None or option in self.settled):
            return 0
        if value is None:
            raise ValueError(
                f"{path} holds {count} {option}s: choose one with {option}= (--{option} on the command "
                f"line), from 0 to {count - 1}{hint}"
            )
        if value >= count:
            held = f"only {option} 0" if count == 1 else f"{option}s 0 to {count - 1}"
            raise ValueError(f"{option}={value} was asked for, but {path} holds {held}{hint}")
        return value

    def pick_dataset(self, names: Sequence[str], path: Path) -> str:
        if self.dataset is None and len(names) == 1:
            return names[0]
        if self.dataset is not None and self.dataset in names:
            return self.dataset
        problem = f"holds {len(names)} movies" if self.dataset is None else f"has no movie {self.dataset!r}"
        raise ValueError(
            f"{path} {problem}: choose from {names[:20]} with dataset= (--dataset on the command line)"
        )

    def refuse_dataset(self, path: Path) -> None:
        if self.dataset is not None:
            raise ValueError(f"dataset= does not apply to {path}, which holds one movie")

    def refuse_axes(self, path: Path) -> None:
        if self.axes is not None:
            raise ValueError(f"axes= is for arrays, and does not apply to {path}")

    def locate(self, axes: Axes, path: Path) -> list[int | None]:
        """The index to take along each axis, with None for the axis of time."""
        roles = self._roles(axes, path)
        lengths = {role: length for role, (_, length) in zip(roles, axes, strict=True)}
        indices: dict[str, int | None] = {"time": None, "single": 0}
        indices |= {
            option: self.pick(option, lengths.get(option, 1), path) for option in ("channel", "plane")
        }
        return [indices[role] for role in roles]

    def _roles(self, axes: Axes, path: Path) -> list[str]:
        labelled = {"T": "time", "C": "channel", "Z": "plane"}
        roles = [labelled.get(label, "") if length != 1 else "single" for label, length in axes]
        if "time" not in roles:  # ImageJ and many converters call the frames of a plain stack slices
            too_many = any(label == "C" and length > MOST_CHANNELS for label, length in axes)
            stand_ins = [role for role in ("", "plane", *["channel"] * too_many) if role in roles]
            if stand_ins:
                roles[roles.index(stand_ins[0])] = "time"
        free = [role for role in ("plane", "channel") if role not in roles]
        if roles.count("") == 1 and len(free) == 2:
            if self.plane is None and self.channel is None:
                raise ValueError(
                    f"{path} holds {axes[roles.index('')][1]} images for each time point, and does not say "
                    "what they are: choose one with channel= or plane= (--channel or --plane), from 0"
                )
            free = ["channel"] if self.channel or self.plane is None else ["plane"]
        if roles.count("") > len(free) or any(roles.count(role) > 1 for role in labelled.values()):
            raise ValueError(f"{path} has more axes than time, plane, channel, row and column")
        return [role or free.pop(0) for role in roles]

    def among(self, axes: Axes, n_images: int, path: Path) -> range:
        """Which of a file's `n_images` images, stored in the order of `axes`, are the chosen frames."""
        start, step, stop, stride = 0, 0, None, 1
        for index, (_, length) in zip(reversed(self.locate(axes, path)), reversed(axes), strict=True):
            if index is None:
                step, stop = stride, length
            else:
                start += index * stride
            stride *= length
        chosen = range(start, n_images, step or stride or 1)
        repeats = stop is None or step * stop == stride  # then images beyond `axes` are later frames
        return chosen if repeats else chosen[:stop]


def check_size(path: Path, frame_shape: Sequence[int], n_images: int = 1) -> tuple[int, int]:
    """Refuse what a damaged header claims before anything is allocated for it."""
    height, width = map(int, frame_shape)
    if min(height, width) < 1 or height * width > MAX_PIXELS:
        raise ValueError(
            f"{path} claims frames of {height} x {width} pixels; the limit is {MAX_PIXELS:,} pixels a frame"
        )
    if not 0 <= n_images <= MAX_IMAGES:
        raise ValueError(f"{path} claims {n_images:,} images; the limit is {MAX_IMAGES:,} a file")
    return height, width


def check_dtype(path: Path, dtype: np.dtype[Any] | None) -> np.dtype[Any]:
    if dtype is None or dtype.kind not in "uif":
        raise ValueError(f"{path} holds values of type {dtype}, but pixels must be integers or real numbers")
    return dtype


@contextmanager
def damage_reported(path: Path, kind: str) -> Iterator[None]:
    """Each library and header fails in its own ways. An error that names the file's folder is ours."""
    try:
        yield
    except (ImportError, MemoryError, FileNotFoundError, PermissionError, Warning):
        raise
    except Exception as error:
        if type(error) in (ValueError, NoFrames, Damaged) and str(path.parent) in str(error):
            raise
        raise Damaged(f"{path} is damaged, or cannot be read as {kind}: {error!r}") from error


def warn_truncated(path: Path, n_frames: int, *, note: str = "") -> None:
    warnings.warn(f"{path} is truncated: reading its {n_frames} whole frames{note}", stacklevel=2)
