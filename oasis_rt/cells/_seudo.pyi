from collections.abc import MutableSequence
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from oasis_rt._crew import Crew
from oasis_rt.imaging.activity import Backdrop, Sources

_Floats = NDArray[np.float32]  # C-contiguous, as is every array here
_Slots = NDArray[np.intp]
_T = TypeVar("_T")

BLOB_SPACING: int
LEAST_LIT: float  # the amplitude in the running average above which a source counts as lit

class Footprints:
    height: int
    width: int
    capacity: int
    is_cell: NDArray[np.bool_]
    def __init__(self, shape: tuple[int, ...], capacity: int) -> None: ...
    def put(
        self,
        slot: int,
        weights: _Floats,
        light: _Floats,
        top: int,
        left: int,
        centre: tuple[float, float] = (0, 0),
    ) -> None:
        """Copy `weights` into a slot. `light` has the same shape and place, and is kept by reference."""

    def clear(self, slot: int) -> None: ...
    def touching(self, top: int, left: int, height: int, width: int) -> list[int]:
        """The slots whose bounding boxes meet this box."""

    def beside(self, slot: int) -> list[int]:
        """The other slots whose bounding boxes meet or adjoin this one's."""

class Demixer:
    amplitudes: _Floats
    traces: _Floats
    residual: _Floats
    scores: _Floats
    n_solved: int
    def __init__(
        self,
        footprints: Footprints,
        *,
        blob_width: float,
        margin: int,
        max_patches: int,
        cells_dim: bool = False,
        crew: Crew | None = None,
    ) -> None: ...
    def weigh(self, *, penalty: float, relaxed_penalty: float, gamma: float, tolerance: float) -> None: ...
    def begin(self, image: _Floats, precision: _Floats) -> None: ...
    def refit(self) -> None: ...
    def solve_patches(self) -> None: ...
    def patch(self, slot: int) -> tuple[dict[int, float], _Floats]: ...

class SourceFit(Sources):
    def __init__(
        self,
        footprints: Footprints,
        backdrop: Backdrop,
        *,
        cell_diameter: float,
        frame_rate: float,
        crew: Crew,
        slowness: float = 1,
    ) -> None: ...
    def resting_light(self, slots: _Slots, baseline: _Floats) -> NDArray[np.float64]:
        """Two rows: each source's mean bin at rest, and the change in that for one noise unit."""

    def learn(self, frame: int) -> None: ...

class Ledger:
    lit: MutableSequence[float]
    evidence: MutableSequence[float]
    def open(self, slot: int, evidence: float) -> None: ...
    def close(self, slot: int) -> None: ...
    def confirmation(self, slot: int) -> float:
        """Standard normal if the source is noise, or an artefact of one frame, however it was selected."""

    def synchrony(self, first: int, second: int) -> float:
        """The cosine between two sources' recent amplitudes; 0 if either has not been lit."""

    def ratio(self, first: int, second: int) -> float:
        """How bright the first source has been, relative to the second."""

    def age(self, slot: int) -> int:
        """In looks."""

    def mark_cut(self, slot: int) -> None: ...
    def ask_again(self, slot: int) -> None:
        """Make the slot due after its present or next transient, however little that adds."""

    def is_outdated(self, slot: int) -> bool: ...
    def due(self) -> list[int]:
        """The slots with much new evidence, most first.

        A new footprint makes a step in a bright trace, so they wait for a transient to fade if they can.
        """

    def take_darkest(self, looks: float) -> int | None:
        """A slot that has been dark for this many looks. It is offered again only after as many more."""

class Credit:
    def open(self, slot: int, amplitude: float, variance: float) -> None:
        """For a source that was found in the last look."""

    def grant(self, slot: int, credit: float) -> None: ...
    def transfer(self, slot: int, to: int) -> None: ...
    def certainty(self, slot: int) -> float:
        """From 0 to 1."""

class SpotFinder:
    def summits(self) -> list[tuple[int, int]]:
        """The bins at the centres of the last look's spots, brightest first."""

    def take(self, row: int, column: int) -> bool:
        """Whether a spot may be examined now. If so, it and its surroundings rest for a while."""

class Looks:
    ledger: Ledger
    credit: Credit
    spots: SpotFinder
    def __init__(self, fit: SourceFit, *, cell_diameter: float, frame_rate: float, period: int) -> None: ...
    def look(self) -> None:
        """Fit the running average, credit each lit source with its light, and search what is left."""

    def read_unexplained(self, image: _Floats, top: int, left: int) -> float:
        """Fill a window with what the last look left, in about noise units. Return its clutter's variance."""

    def test_candidates(self) -> None:
        """Hold the last look's lit candidates against the frame that has just been fitted."""

    def lit_candidates(self, kind: type[_T], bin_size: int) -> tuple[_T, ...]:
        """Each one's `centre`, in pixels, and its amplitude in the last frame as `activity`."""

def gaussian_taps(width: float) -> _Floats:
    """A Gaussian of unit norm, cut at 2.5 standard deviations."""
