"""Algorithm 1 of the realSEUDO paper: look for new sources, and learn more about the known ones.

Discovery looks at the running average of the frames about eight times a second, after the trigger has
left. Each frame does at most a fixed number of the jobs that arise, so a burst of activity
delays discovery, and never the next frame.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from oasis_rt.cells._review import Reviewer
from oasis_rt.cells._seudo import LEAST_LIT, Looks, SourceFit
from oasis_rt.cells.population import Population
from oasis_rt.cells.profile import Profile, Window
from oasis_rt.cells.shapes import Cutter

LOOKS_PER_S = 8.0  # twice in the time over which frames are averaged
DRAWN_EVIDENCE = 200.0  # what the user's drawing of a cell is worth
MISFIT = 0.3  # share of a lit source's amplitude that its own misfit may leave beside it
FIRST_ERROR = 0.1  # of a footprint that is cut from one look, however bright
FORGET_S = 60.0  # a candidate that stays dark this long is dropped
CELL_AREAS_PER_JOB_PER_S = 20  # the budget: one job a second for this much of the field ...
LEAST_JOBS_PER_S = 90  # ... and at least this many
LOOK_COST = 0.1  # of a look itself, over that of all the jobs until the next


class Discovery:
    def __init__(self, population: Population, fit: SourceFit, cutter: Cutter, *, frame_rate: float) -> None:
        self._population, self._cutter = population, cutter
        self._period = max(1, round(frame_rate / LOOKS_PER_S))  # frames from one look to the next
        self._looks_per_s = frame_rate / self._period
        footprints, diameter = population.footprints, cutter.cell_diameter
        self.looks = Looks(fit, cell_diameter=diameter, frame_rate=frame_rate, period=self._period)
        self._ledger, self._credit = self.looks.ledger, self.looks.credit
        self._reviewer = Reviewer(population, self._ledger, self._credit, cutter)
        cell_areas = footprints.height * footprints.width / diameter**2
        self._jobs_per_look = max(LEAST_JOBS_PER_S, cell_areas / CELL_AREAS_PER_JOB_PER_S) / self._looks_per_s
        self._jobs_per_frame = max(1, round((1 + LOOK_COST) * self._jobs_per_look / self._period))
        self._jobs_with_look = max(0, self._jobs_per_frame - round(LOOK_COST * self._jobs_per_look))
        self._jobs: Iterator[Callable[[], None]] = iter(())
        self._n_frames = 0
        for source in population.sources.values():
            source.light[:] = DRAWN_EVIDENCE * source.profile.values
            self._ledger.open(source.slot, DRAWN_EVIDENCE)
            self._credit.grant(source.slot, DRAWN_EVIDENCE)

    def step(self) -> None:
        """Learn from the frame that has just been fitted."""
        self.looks.test_candidates()
        looking = self._n_frames % self._period == 0
        self._n_frames += 1
        if looking:
            self._look()
        for job in itertools.islice(self._jobs, self._jobs_with_look if looking else self._jobs_per_frame):
            job()

    def _look(self) -> None:
        self.looks.look()
        slot = self._ledger.take_darkest(FORGET_S * self._looks_per_s)
        if slot is not None and (source := self._population.sources[slot]).cell is None:
            self._reviewer.remove(source)
        self._jobs = self._plan()

    def _plan(self) -> Iterator[Callable[[], None]]:
        """The work until the next look. Spots fade, so they come first; a third is left for reviews."""
        spots = (spot for spot in self.looks.spots.summits() if self.looks.spots.take(*spot))
        for spot in itertools.islice(spots, math.ceil(2 / 3 * self._jobs_per_look)):
            yield functools.partial(self._examine, spot)
        for slot in self._ledger.due():
            if slot in self._population.sources:
                yield functools.partial(self._reviewer.review, self._population.sources[slot])

    def _examine(self, spot: tuple[int, int]) -> None:
        """A spot is the missing part of a source that is being learnt, or else a new candidate."""
        ledger, reach = self._ledger, round(self._cutter.cell_diameter / 2)
        near = Window(spot[0] - reach, spot[1] - reach, 2 * reach + 1, 2 * reach + 1)
        brightest = max(self._population.neighbours(near), key=lambda s: ledger.lit[s.slot], default=None)
        glare = 0.0 if brightest is None else ledger.lit[brightest.slot]
        if brightest is not None and glare and ledger.is_outdated(brightest.slot):
            self._reviewer.review(brightest)
        elif not self._population.is_full:
            self._add_candidate(spot, least=max(LEAST_LIT, MISFIT * glare))

    def _add_candidate(self, spot: tuple[int, int], *, least: float) -> None:
        window = self._population.window_around(spot)
        image, clutter = self.looks.unexplained(*window)
        profile = self._cutter.cut(Profile(image, window), 1.0, spot)
        if profile is None or (amplitude := float(np.vdot(profile.values, image))) < least:
            return
        variance = clutter + (FIRST_ERROR * amplitude) ** 2
        source = self._population.add(profile, amplitude / variance * image)
        self._ledger.open(source.slot, amplitude**2 / variance)
        self._credit.open(source.slot, amplitude, variance)
        self._ledger.lit[source.slot] = amplitude
        self._reviewer.review(source)
