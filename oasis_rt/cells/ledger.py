"""What has been seen of each source over time, in arrays indexed by slot.

Amplitudes are in standard deviations. "Evidence" is the squared signal-to-noise ratio of everything
that has been seen of a source.
"""

import math

import numpy as np
from numpy.typing import NDArray

LIT = 3.0  # amplitude in the running average, above which a source is learnt from
GROWTH = 1.25  # evidence must grow by this factor before a footprint is cut again ...
SETTLED = 1000.0  # ... and must double once it exceeds this, as little is then left to gain
HISTORY = 300  # looks over which two sources are compared


class Ledger:
    def __init__(self, capacity: int, *, novelty: float) -> None:
        """`novelty` is the share of a look's evidence that the look before did not already hold."""
        self.novelty = novelty
        self.lit = np.zeros(capacity, np.float32)  # amplitude at the last look; 0 unless above LIT
        self._peak = np.zeros(capacity, np.float32)  # of `lit` in the present transient
        self.evidence = np.zeros(capacity)
        self._next_cut = np.full(capacity, np.inf)  # the evidence at which the footprint is outdated
        self._agreement = np.zeros(capacity)  # sum of predicted times observed amplitude
        self._predicted = np.zeros(capacity)  # sum of squared predictions
        self._history = np.zeros((HISTORY, capacity), np.float32)  # a ring of `lit`
        self._born = np.zeros(capacity, np.int64)
        self._last_lit = np.zeros(capacity, np.int64)
        self._n_looks = 0

    def open(self, slot: int, evidence: float) -> None:
        self.evidence[slot] = evidence
        self.mark_cut(slot)
        self._agreement[slot] = self._predicted[slot] = 0
        self._born[slot] = self._last_lit[slot] = self._n_looks

    def close(self, slot: int) -> None:
        self.lit[slot] = self._peak[slot] = self.evidence[slot] = 0
        self._next_cut[slot] = np.inf

    def record_look(self, amplitudes: NDArray[np.float32]) -> None:
        lit = amplitudes > LIT
        np.multiply(amplitudes, lit, out=self.lit)
        np.maximum(self._peak * lit, self.lit, out=self._peak)
        self._history[self._n_looks % HISTORY] = self.lit
        self._n_looks += 1
        self._last_lit[lit] = self._n_looks

    def add_evidence(self, slots: NDArray[np.intp], variance: NDArray[np.float32]) -> NDArray[np.float32]:
        """Count the lit slots' amplitudes, each against its own variance. Return every slot's weight."""
        weights = np.zeros_like(self.lit)
        weights[slots] = self.novelty * self.lit[slots] / variance
        self.evidence += weights * self.lit
        return weights

    def record_prediction(self, slot: int, amplitude: float) -> None:
        """Test the last look, as a prediction, against the amplitude in a frame that came after it."""
        predicted = float(self.lit[slot])
        self._agreement[slot] += predicted * amplitude
        self._predicted[slot] += predicted**2

    def confirmation(self, slot: int) -> float:
        """Standard normal if the source is noise, or an artefact of one frame, however it was selected."""
        return self._agreement[slot] / math.sqrt(self._predicted[slot] + 1e-9)

    def synchrony(self, first: int, second: int) -> float:
        """The cosine between two sources' recent amplitudes; 0 if either has not been lit."""
        a, b = self._shared_history(first, second)
        return float(a @ b) / (math.sqrt(float(a @ a) * float(b @ b)) + 1e-9)

    def age(self, slot: int) -> int:
        """In looks."""
        return self._n_looks - int(self._born[slot])

    def ratio(self, first: int, second: int) -> float:
        """How bright the first source has been, relative to the second."""
        a, b = self._shared_history(first, second)
        return float(a.sum()) / (float(b.sum()) + 1e-9)

    def mark_cut(self, slot: int) -> None:
        evidence = self.evidence[slot]
        self._next_cut[slot] = evidence * (GROWTH if evidence < SETTLED else 2)

    def ask_again(self, slot: int) -> None:
        """Make the slot due after its present or next transient, however little that adds."""
        self._next_cut[slot] = 1.02 * self.evidence[slot]

    def is_outdated(self, slot: int) -> bool:
        return self.evidence[slot] > GROWTH * self._next_cut[slot]

    def due(self) -> list[int]:
        """The slots with much new evidence, most first.

        A new footprint makes a step in a bright trace, so they wait for a transient to fade if they can.
        """
        growth = self.evidence / self._next_cut
        due = np.flatnonzero(growth > 1)
        due = due[(self.lit[due] <= self._peak[due] / 2) | (growth[due] > 2.5)]
        return due[np.argsort(-growth[due], kind="stable")].tolist()

    def take_darkest(self, looks: float) -> int | None:
        """A slot that has been dark for this many looks. It is offered again only after as many more."""
        last_lit = np.where(self.evidence > 0, self._last_lit, self._n_looks)
        slot = int(last_lit.argmin())
        if self._n_looks - last_lit[slot] <= looks:
            return None
        self._last_lit[slot] = self._n_looks
        return slot

    def _shared_history(self, first: int, second: int) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
        start = max(self._born[first], self._born[second], self._n_looks - HISTORY)
        looks = np.arange(start, self._n_looks) % HISTORY
        return self._history[looks, first], self._history[looks, second]
