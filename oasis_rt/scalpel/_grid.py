"""How a movie is laid out for a survey: in bins, and in chunks of frames that are files."""

import dataclasses
import math
import os
import secrets
import shutil
import tempfile
import weakref
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from oasis_rt.cells.profile import Binning, bin_size_for
from oasis_rt.scalpel._settings import Settings, slowness_of
from oasis_rt.spikes.kinetics import Slowness

Images = NDArray[np.float32]  # (frames, rows, columns)

CHUNK_VALUES = 2**23
CHUNK_FRAMES = 64, 256  # the least and the most
POOL_S = 0.25  # about the decay of a transient


@dataclass(frozen=True, kw_only=True)
class Grid:
    n_frames: int
    frame_shape: tuple[int, int]
    frame_rate: float
    cell_diameter: float  # pixels
    bin_size: int  # pixels
    smoothing_frames: float
    slowness: Slowness = dataclasses.field(default_factory=Slowness)

    @classmethod
    def of(
        cls, shape: tuple[int, int, int], frame_rate: float, cell_diameter: float, settings: Settings
    ) -> "Grid":
        return cls(
            n_frames=shape[0],
            frame_shape=shape[1:],
            frame_rate=frame_rate,
            cell_diameter=cell_diameter,
            bin_size=settings.binning or bin_size_for(cell_diameter),
            smoothing_frames=max(settings.smoothing_time * frame_rate, 1.0),
            slowness=slowness_of(settings),
        )

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = (math.ceil(size / self.bin_size) for size in self.frame_shape)
        return rows, columns

    @property
    def n_bins(self) -> int:
        return math.prod(self.shape)

    @property
    def diameter(self) -> float:
        """Of a cell, in bins."""
        return self.cell_diameter / self.bin_size

    @property
    def binning(self) -> Binning:
        return Binning(self.frame_shape, self.bin_size)

    @property
    def stride(self) -> int:
        """Smoothed frames that are closer than this show much the same, so one stands for all."""
        return round(self.smoothing_frames)

    @property
    def pool_size(self) -> int:
        return max(round(POOL_S * self.frame_rate), 1)

    @property
    def glow_size(self) -> int:
        """Bins along the side of a square over which the background is taken to be even."""
        return math.ceil(self.diameter)

    def every(self, step: int) -> "Grid":
        """Of a movie that has one frame for so many of these."""
        return dataclasses.replace(
            self,
            n_frames=math.ceil(self.n_frames / step),
            frame_rate=self.frame_rate / step,
            smoothing_frames=1.0,
        )

    @property
    def chunk_length(self) -> int:
        """It depends on the movie alone, so that no result depends on the workers."""
        return min(max(CHUNK_VALUES // self.n_bins, CHUNK_FRAMES[0]), CHUNK_FRAMES[1])

    @property
    def chunks(self) -> list[range]:
        frames = range(self.n_frames)
        return [frames[start : start + self.chunk_length] for start in frames[:: self.chunk_length]]

    def stretches(self, n_frames: float) -> list[list[range]]:
        """The chunks, in runs of about so many frames."""
        chunks = self.chunks
        count = min(max(round(self.n_frames / n_frames), 1), len(chunks))
        return [chunks[len(chunks) * run // count : len(chunks) * (run + 1) // count] for run in range(count)]


@dataclass(frozen=True)
class Store:
    """A movie of bins, with a file for each chunk."""

    folder: Path
    name: str
    grid: Grid

    def path(self, chunk: range) -> Path:
        return self.folder / f"{self.name}-{chunk.start:09d}.npy"

    def write(self, chunk: range, images: Images) -> None:
        if not self.folder.is_dir():
            raise FileNotFoundError(
                f"a worker cannot see {self.folder}: give a work folder that all machines share"
            )
        draft = self.folder / f"draft-{secrets.token_hex(8)}.npy"
        try:
            np.save(draft, images)
        except OSError as error:
            gigabytes = 4e-9 * self.grid.n_bins * self.grid.n_frames
            raise OSError(
                f"could not write to {self.folder}, where the survey needs over {gigabytes:.2g} GB: {error}"
            ) from error
        draft.replace(self.path(chunk))

    def remove(self) -> None:
        for chunk in self.grid.chunks:
            self.path(chunk).unlink()

    def read(self, frames: ArrayLike) -> Images:
        """Any frames, in any order."""
        numbers, rows = np.divmod(np.asarray(frames), self.grid.chunk_length)
        images, chunks = np.empty((len(rows), *self.grid.shape), np.float32), self.grid.chunks
        for number in np.unique(numbers):
            stored = np.load(self.path(chunks[number]), mmap_mode="r")
            for position in np.flatnonzero(numbers == number):
                images[position] = stored[rows[position]]
        return images


class Scratch:
    """A new folder, which goes when the last reference to this object does."""

    def __init__(self, parent: Path | None) -> None:
        if parent is not None:
            parent.mkdir(parents=True, exist_ok=True)
        self.path = Path(tempfile.mkdtemp(prefix="oasis-rt-survey-", dir=parent))
        self.remove = weakref.finalize(self, _remove, self.path, os.getpid())


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() == owner:  # a forked worker has a copy of the object
        shutil.rmtree(folder, ignore_errors=True)
