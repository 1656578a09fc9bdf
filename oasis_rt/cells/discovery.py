"""Algorithm 1 of the realSEUDO paper: look for new sources, and learn more about the known ones.

Discovery looks at the running average of the frames about eight times a second, after the trigger has
left. The frames between two looks each do a fixed number of the jobs that arise, so a burst of activity
delays discovery, and never the next frame.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from oasis_rt.cells.credit import Credit
from oasis_rt.cells.doubt import CHANCE_CLUTTER
from oasis_rt.cells.ledger import LIT, Ledger
from oasis_rt.cells.population import Population, Source
from oasis_rt.cells.profile import Profile, Window
from oasis_rt.cells.review import Reviewer
from oasis_rt.cells.seudo import Seudo
from oasis_rt.cells.shapes import Cutter
from oasis_rt.cells.spots import SpotFinder
from oasis_rt.imaging.activity import Activity

LOOKS_PER_S = 8.0  # twice in the time over which frames are averaged
DRAWN_EVIDENCE = 200.0  # what the user's drawing of a cell is worth
MISFIT = 0.3  # share of a lit source's amplitude that its own misfit may leave beside it
CROSSTALK = 0.3  # share of the light that overlapping sources put on one, by which its own is in doubt
FIRST_ERROR = 0.1  # of a footprint that is cut from one look, however bright
FORGET_S = 60.0  # a candidate that stays dark this long is dropped
CELL_AREAS_PER_JOB_PER_S = 20  # the budget: one job a second for this much of the field ...
LEAST_JOBS_PER_S = 90  # ... and at least this many


class Discovery:
    def __init__(
        self, population: Population, activity: Activity, cutter: Cutter, *, frame_rate: float, threads: int
    ) -> None:
        self._population, self._activity, self._cutter = population, activity, cutter
        self._period = max(1, round(frame_rate / LOOKS_PER_S))  # frames from one look to the next
        self._looks_per_s = frame_rate / self._period
        footprints, diameter = population.footprints, cutter.cell_diameter
        self._seudo = Seudo(
            footprints,
            cell_diameter=diameter,
            least_noise=activity.smooth_noise,
            images_per_s=self._looks_per_s,
            threads=threads,
        )
        self._spots = SpotFinder(
            self._seudo.demixer.scores.shape, cell_diameter=diameter, rest=round(self._looks_per_s / 3)
        )
        self._ledger = Ledger(footprints.capacity, novelty=self._period * activity.smoothing / 2)
        self._credit = Credit(
            population.places,
            activity,
            cell_diameter=diameter,
            novelty=self._ledger.novelty,
            looks_per_s=self._looks_per_s,
        )
        self._reviewer = Reviewer(population, self._ledger, self._credit, cutter)
        cell_areas = footprints.height * footprints.width / diameter**2
        self._jobs_per_look = max(LEAST_JOBS_PER_S, cell_areas / CELL_AREAS_PER_JOB_PER_S) / self._looks_per_s
        self._jobs_per_frame = max(1, round(self._jobs_per_look / max(self._period - 1, 1)))
        self._jobs: Iterator[Callable[[], None]] = iter(())
        self._n_frames = 0
        self._lit_candidates: list[Source] = []
        for source in population.sources.values():
            source.light[:] = DRAWN_EVIDENCE * source.profile.values
            self._ledger.open(source.slot, DRAWN_EVIDENCE)
            self._credit.grant(source.slot, DRAWN_EVIDENCE)

    def lit_candidates(self, live: Seudo) -> list[tuple[Source, float]]:
        """The candidates that were lit at the last look, each with its amplitude in the live frame."""
        traces = live.demixer.traces
        amplitudes = [(source, float(traces[source.slot]) / live.noise) for source in self._lit_candidates]
        return [pair for pair in amplitudes if not math.isnan(pair[1])]

    def step(self, live: Seudo) -> None:
        """Learn from the frame that `live` has just demixed."""
        for source, amplitude in self.lit_candidates(live):
            self._ledger.record_prediction(source.slot, amplitude)
        looking = self._n_frames % self._period == 0
        self._n_frames += 1
        if looking:
            self._credit.record_view(live.demixer.visible)
            self._look()
        if not looking or self._period == 1:
            for job in itertools.islice(self._jobs, self._jobs_per_frame):
                job()
        self._lit_candidates = [s for s in self._lit_candidates if s.cell is None and s in self._population]

    def _look(self) -> None:
        """Demix the running average, credit each lit source with its light, and search what is left."""
        demixer, ledger, precision = self._seudo.demixer, self._ledger, self._activity.precision
        demixer.begin(self._activity.smooth, precision)
        demixer.refit()
        self._seudo.solve_patches()
        demixer.settle()
        self._seudo.learn_noise()
        noise = self._seudo.noise
        ledger.record_look(demixer.amplitudes / noise)
        lit = np.flatnonzero(ledger.lit)
        crosstalk, clutter, _ = demixer.surroundings(lit, of_cells=CROSSTALK, of_others=CROSSTALK, bright=1)
        variance = np.maximum(clutter / (CHANCE_CLUTTER * noise**2), 1) + (crosstalk / noise) ** 2
        demixer.gather(ledger.add_evidence(lit, variance) / noise, precision)
        self._credit.record_look(demixer.traces, lit, variance, noise)
        sources = self._population.sources
        slot = ledger.take_darkest(FORGET_S * self._looks_per_s)
        if slot is not None and sources[slot].cell is None:
            self._reviewer.remove(sources[slot])
        self._lit_candidates = [sources[slot] for slot in np.flatnonzero(ledger.lit).tolist()]
        self._jobs = self._plan(self._spots.find(demixer.scores, noise))

    def _plan(self, spots: Iterator[tuple[int, int]]) -> Iterator[Callable[[], None]]:
        """The work until the next look. Spots fade, so they come first; a third is left for reviews."""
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
        glare = 0.0 if brightest is None else float(ledger.lit[brightest.slot])
        if brightest is not None and glare and ledger.is_outdated(brightest.slot):
            self._reviewer.review(brightest)
        elif not self._population.is_full:
            self._add_candidate(spot, least=max(LIT, MISFIT * glare))

    def _add_candidate(self, spot: tuple[int, int], *, least: float) -> None:
        window = self._population.window_around(spot)
        precision = self._activity.precision[window.slices]
        image = self._seudo.demixer.residual[window.slices] * (
            precision.mean() / self._seudo.noise / precision
        )
        profile = self._cutter.cut(Profile(image, window), 1.0, spot)
        if profile is None or (amplitude := float(np.vdot(profile.values, image))) < least:
            return
        variance = max(1.0, 2 * float(np.mean(np.minimum(image, 0) ** 2))) + (FIRST_ERROR * amplitude) ** 2
        source = self._population.add(profile, amplitude / variance * image)
        self._ledger.open(source.slot, amplitude**2 / variance)
        self._credit.open(source.slot, amplitude, variance)
        self._ledger.lit[source.slot] = amplitude
        self._lit_candidates.append(source)
        self._reviewer.review(source)
