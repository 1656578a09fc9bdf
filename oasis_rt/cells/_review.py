"""The review of one source: cut its footprint again, merge or split it, and judge whether it is a cell."""

import math

import numpy as np

from oasis_rt.cells._overlap import MOSTLY, Overlap, overlap, remainder
from oasis_rt.cells._seudo import Credit, Ledger
from oasis_rt.cells.population import Population, Source
from oasis_rt.cells.profile import Profile
from oasis_rt.cells.shapes import MOST_ELONGATED, Cutter, Shape

GUESS_EVIDENCE = 500.0  # the most that a footprint is worth when it is made by merging or splitting
ACCEPTED, DISPROVED = 0.5, 0.3  # quality at which a source gains an id, and loses it
CONFIRMATION = 3.0  # standard deviations by which later frames must bear a candidate out
MOST_EVIDENCE = 20_000.0  # beyond this the past fades, so that a footprint can follow slow changes
CANDIDATE_EVIDENCE = 1000.0  # the same without an id, so that a bad start is soon outgrown
ALIKE = 0.5  # cosine above which two footprints cannot be told apart reliably
SAME = 0.7  # the same, if one is not shaped like a cell: it may be a dendrite across the other
DOUBLED = 0.6  # cosine above which two cells are one; half as much if they are LOCKED
LEAST_KEPT = 0.7  # of a given cell's diameter
BACKGROUND_SIZE = 1.5  # cell diameters
SPLIT_LOOKS = 2  # for which a candidate must have lasted before it splits a cell
TRANSIENT_LOOKS = 16  # until then, two sources may be in step only because one transient lit both
# A source that surely lights up by itself, but is not shaped like a cell, may be one with a tail.
SURE, CORE_EDGE, CORE_LIKENESS = 0.75, 0.45, 0.7  # its certainty; where its core ends; how good that must be
LARGE = 1.2  # cell diameters, beyond which a source must be ever more certain, as glow can look like it
THICKEST_PROCESS = 1.3  # cell diameters, of the disc with its area; what is larger and no cell is glow
FAINT = 4.0  # times less evidence than a round candidate, below which one around it is its halo
IN_STEP = 0.8  # synchrony above which two sources that touch are taken for parts of one
LOCKED = 0.92  # the same for two whole cells, which bursts alone can bring in step
BRIGHTEST_FOLLOWER = 1.5  # over the source that it follows; beyond this it is the other way round
SEEN = 0.3  # share of its brightness with which a part must have shown in the light of the whole
UNEVEN = 3.0  # the parts of one cell differ in brightness by less than this factor


def _is_double(relation: Overlap, synchrony: float) -> bool:
    return relation.cosine > (DOUBLED / 2 if synchrony > LOCKED else DOUBLED)


class Reviewer:
    def __init__(self, population: Population, ledger: Ledger, credit: Credit, cutter: Cutter) -> None:
        self._population, self._ledger, self._credit, self._cutter = population, ledger, credit, cutter

    def review(self, source: Source) -> None:
        if not self._cut_again(source) or self._is_background(source):
            self.remove(source)
            return
        ledger, follows = self._ledger, False
        for other in self._population.beside(source):
            if source.drawn is not None and other.drawn is not None:
                continue
            relation = overlap(source.profile, other.profile)
            synchrony = ledger.synchrony(source.slot, other.slot) if relation.touching else 0.0
            if self._merge_or_split(source, other, relation, synchrony):
                return
            if synchrony > IN_STEP and ledger.evidence[other.slot] > 2 * ledger.evidence[source.slot]:
                follows |= ledger.ratio(source.slot, other.slot) < BRIGHTEST_FOLLOWER
            follows |= other.cell is not None and _is_double(relation, synchrony)
        self._judge(source, follows)

    def remove(self, source: Source, *, into: Source | None = None) -> None:
        self._ledger.close(source.slot)
        self._population.remove(source, into=into)

    def _cut_again(self, source: Source) -> bool:
        """Update the footprint from all its light. Return False if a candidate has come to nothing."""
        old, evidence = source.profile, self._ledger.evidence[source.slot]
        light = Profile(source.light, old.window)
        profile = self._cutter.cut(light, evidence, source.shape.centre, scale=1 / evidence)
        shape = self._cutter.measure(profile) if profile else None
        if shape and self._cutter.likeness(shape) < ACCEPTED and self._credit.certainty(source.slot) > SURE:
            core = self._cutter.cut(light, evidence, source.shape.centre, scale=1 / evidence, edge=CORE_EDGE)
            if core and self._likeness(core) > CORE_LIKENESS:
                profile, shape = core, None
        if source.cell is not None and (profile is None or not self._may_become(source, profile)):
            profile, shape = old, None
            source.light[:] = evidence * old.values
        if profile is None:
            return False
        if evidence > (MOST_EVIDENCE if source.cell else CANDIDATE_EVIDENCE):
            self._ledger.evidence[source.slot] /= 2
            source.light /= 2
        self._reshape(source, profile, shape)
        return True

    def _likeness(self, profile: Profile) -> float:
        return self._cutter.likeness(self._cutter.measure(profile))

    def _may_cross(self, first: Source, second: Source) -> bool:
        """Whether one may be a dendrite across the other, rather than the faint halo of a round candidate."""
        evidence, lit = self._ledger.evidence, self._ledger.lit
        fainter, better = sorted((first, second), key=lambda source: evidence[source.slot])
        is_faint = FAINT * evidence[fainter.slot] < evidence[better.slot]
        is_faint &= lit[fainter.slot] <= lit[better.slot]
        if is_faint and not (first.cell or second.cell) and better.shape.elongation < MOST_ELONGATED:
            return False
        thin = (source.shape for source in (first, second) if source.shape.size < THICKEST_PROCESS)
        return any(self._cutter.likeness(shape) < ACCEPTED for shape in thin)

    def _is_background(self, source: Source) -> bool:
        """The smooth field can do without a large piece of itself, which would hide the cells under it."""
        is_large = source.cell is None and source.shape.size > BACKGROUND_SIZE
        return (
            is_large
            and self._ledger.evidence[source.slot] > GUESS_EVIDENCE
            and self._credit.certainty(source.slot) < ACCEPTED
        )

    def _may_become(self, source: Source, profile: Profile) -> bool:
        """An id never wanders to another cell, and a given cell never to a bright speck within it."""
        if overlap(profile, source.drawn or source.profile).cosine < ALIKE:
            return False
        if source.drawn is None:
            return True
        new, given = self._cutter.measure(profile), self._cutter.measure(source.drawn)
        return self._cutter.likeness(new) > ACCEPTED and new.size > LEAST_KEPT * given.size

    def _reshape(self, source: Source, profile: Profile, shape: Shape | None = None) -> None:
        source.profile, source.shape = profile, shape or self._cutter.measure(profile)
        window = self._population.window_around(source.shape.centre)
        off_centre = max(abs(window.top - profile.window.top), abs(window.left - profile.window.left))
        if source.drawn is None and off_centre > 1:
            source.light = Profile(source.light, profile.window).within(window)
            source.profile = profile.moved_to(window).normalised()
        certainty = self._credit.certainty(source.slot) ** max(source.shape.size / LARGE, 1) ** 2
        source.quality = self._cutter.likeness(source.shape) * certainty
        self._ledger.mark_cut(source.slot)
        self._population.install(source)

    def _replace(self, source: Source, profile: Profile) -> None:
        """Start again from a footprint that is only a guess, so that new light soon outweighs it."""
        evidence = min(self._ledger.evidence[source.slot], GUESS_EVIDENCE)
        self._ledger.evidence[source.slot] = evidence
        source.light = profile.values * np.float32(evidence)
        self._reshape(source, profile)

    def _merge_or_split(self, first: Source, second: Source, relation: Overlap, synchrony: float) -> bool:
        """Return whether either was done, or is awaited."""
        both_cells = first.cell is not None and second.cell is not None
        if both_cells and min(self._ledger.age(first.slot), self._ledger.age(second.slot)) < TRANSIENT_LOOKS:
            synchrony = 0.0
        in_step = synchrony > IN_STEP
        least, most = sorted((relation.a_in_b, relation.b_in_a))
        inner, outer = (first, second) if relation.a_in_b == most else (second, first)
        is_misfit = in_step and self._ledger.ratio(inner.slot, outer.slot) < 1
        if least < MOSTLY <= most and not is_misfit and self._split(outer, inner):
            return True
        both_candidates = first.cell is None and second.cell is None
        contained = most >= MOSTLY or (both_candidates and relation.shared >= MOSTLY)
        doubled = both_cells and _is_double(relation, synchrony)
        crossing = contained and self._may_cross(first, second)
        if least >= MOSTLY or doubled or (contained and relation.cosine > (SAME if crossing else ALIKE)):
            self._merge(first, second)
        elif in_step and self._better_together(first, second):
            self._join(first, second)
        else:
            return False
        return True

    def _split(self, outer: Source, inner: Source) -> bool:
        """If the inner source and the rest of the outer one are both cell bodies, the outer one was two."""
        if outer.drawn is not None or inner.quality < ACCEPTED:
            return False
        rest = remainder(outer.profile, inner.profile)
        profile = self._cutter.cut(rest, self._ledger.evidence[outer.slot], rest.brightest)
        if profile is None or self._likeness(profile) < ACCEPTED:
            return False
        if np.vdot(profile.values, rest.values) < ALIKE or overlap(profile, inner.profile).cosine > ALIKE:
            return False
        if self._ledger.age(inner.slot) < SPLIT_LOOKS:  # it may yet prove to be the outer one's own misfit
            self._ledger.ask_again(inner.slot)
            return True
        self._replace(outer, profile)
        if outer.cell is not None and inner.cell is None:
            self._population.promote(inner, out_of=outer)
        return True

    def _union(self, first: Source, second: Source) -> Profile:
        """Both footprints, in the window of the first and in the proportion in which they light up."""
        window = first.profile.window
        ratio = np.float32(self._ledger.ratio(second.slot, first.slot))
        return Profile(first.profile.values + ratio * second.profile.within(window), window).normalised()

    def _better_together(self, first: Source, second: Source) -> bool:
        """Whether two sources together look about as much like a cell as either; a proven one must gain."""
        if not 1 / UNEVEN < self._ledger.ratio(first.slot, second.slot) < UNEVEN:
            return False  # the fainter one only holds what leaks from the other
        kept, lost = self._by_rank(first, second)
        is_proven = kept.cell is not None and self._ledger.evidence[kept.slot] > CANDIDATE_EVIDENCE
        apart = max(self._cutter.likeness(first.shape), self._cutter.likeness(second.shape))
        return self._likeness(self._union(kept, lost)) > max(apart if is_proven else 0.9 * apart, ACCEPTED)

    def _by_rank(self, *sources: Source) -> list[Source]:
        """The user's cell first, then the oldest cell, then the better known candidate."""

        def rank(source: Source) -> tuple[bool, float, float]:
            age = math.inf if source.cell is None else source.cell.id
            return source.drawn is None, age, -self._ledger.evidence[source.slot]

        return sorted(sources, key=rank)

    def _merge(self, first: Source, second: Source) -> None:
        """Two views of one cell. A candidate fainter than the other is only its misfit."""
        kept, lost = self._by_rank(first, second)
        if lost.cell is not None or self._ledger.lit[lost.slot] > self._ledger.lit[kept.slot]:
            kept.light += Profile(lost.light, lost.profile.window).within(kept.profile.window)
            self._ledger.evidence[kept.slot] += self._ledger.evidence[lost.slot]
            self._credit.transfer(lost.slot, kept.slot)
        self.remove(lost, into=kept)

    def _join(self, first: Source, second: Source) -> None:
        """Two parts of one cell; or else a cell, and an older source that has taken some of its light."""
        kept, lost = self._by_rank(first, second)
        if kept.cell is None and self._has_lit_without(kept, lost):
            self._replace(lost, self._union(lost, kept))
        else:
            self._replace(kept, self._union(kept, lost))
            self.remove(lost, into=kept)

    def _has_lit_without(self, old: Source, new: Source) -> bool:
        evidence = self._ledger.evidence
        seen = np.vdot(old.light, new.profile.within(old.profile.window)) / evidence[old.slot]
        seen -= overlap(old.profile, new.profile).cosine
        is_older = evidence[old.slot] > 2 * evidence[new.slot]
        return is_older and seen < SEEN * self._ledger.ratio(new.slot, old.slot)

    def _judge(self, source: Source, follows: bool) -> None:
        """A candidate that `follows` a neighbour may be its halo, its dendrite or its double, and waits."""
        if source.cell is not None:
            was_disproved, source.is_disproved = source.is_disproved, source.quality < DISPROVED
            if not source.is_disproved:
                self._cutter.learn_size(source.shape)
            elif was_disproved and source.drawn is None:  # one cut may be spoilt by a stranger's light
                self._population.demote(source)
        elif self._cutter.likeness(source.shape) >= ACCEPTED:
            is_confirmed = self._ledger.confirmation(source.slot) >= CONFIRMATION
            if source.quality >= ACCEPTED and is_confirmed and not follows:
                self._population.promote(source)
            else:
                self._ledger.ask_again(source.slot)
