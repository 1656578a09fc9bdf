# The review of one source: cut its footprint again, merge or split it, and judge whether it is a cell.

cdef double GUESS_EVIDENCE = 500  # the most that a footprint is worth when it is made by merging or splitting
cdef double ACCEPTED = 0.5, DISPROVED = 0.3  # quality at which a source gains an id, and loses it
cdef double CONFIRMATION = 3  # standard deviations by which later frames must bear a candidate out
cdef double MOST_EVIDENCE = 20000  # beyond this the past fades, so that a footprint can follow slow changes
cdef double CANDIDATE_EVIDENCE = 1000  # the same without an id, so that a bad start is soon outgrown
cdef double ALIKE = 0.5  # cosine above which two footprints cannot be told apart reliably
cdef double SAME = 0.7  # the same, if one is not shaped like a cell: it may be a dendrite across the other
cdef double DOUBLED = 0.6  # cosine above which two cells are one; half as much if they are LOCKED
cdef double CONCENTRIC = 0.33  # of the larger diameter: two cell bodies cannot have their centres nearer
cdef double LEAST_KEPT = 0.7  # of a given cell's diameter
cdef double BACKGROUND_SIZE = 1.5  # cell diameters
cdef double SPLIT_LOOKS = 2  # for which a candidate must have lasted before it splits a cell
cdef double TRANSIENT_LOOKS = 16  # until then, two sources may be in step only from one transient
# A source that surely lights up by itself, but is not shaped like a cell, may be one with a tail.
cdef double SURE = 0.75  # its certainty
cdef double CORE_EDGE = 0.45, CORE_LIKENESS = 0.7  # where its core ends, and how good that must be
cdef double LARGE = 1.2  # cell diameters, beyond which a source must be ever more certain: glow looks alike
cdef double THICKEST_PROCESS = 1.3  # the size of its shape; what is larger and no cell is glow
cdef double FAINT = 4  # times less evidence than a round candidate, below which one around it is its halo
cdef double IN_STEP = 0.8  # synchrony above which two sources that touch are taken for parts of one
cdef double LOCKED = 0.92  # the same for two whole cells, which bursts alone can bring in step
cdef double BRIGHTEST_FOLLOWER = 1.5  # over the source that it follows; beyond this it is the other way round
cdef double SEEN = 0.3  # share of its brightness with which a part must have shown in the light of the whole
cdef double UNEVEN = 3  # the parts of one cell differ in brightness by less than this factor


cdef class Reviewer:
    cdef object population, footprints, ledger, credit
    cdef dict sources
    cdef Cutter cutter
    cdef double[::1] evidence  # the ledger's, as is `lit`
    cdef float[::1] lit
    cdef int rows, columns

    def __init__(self, population, looks, Cutter cutter):
        self.population, self.sources, self.footprints = population, population.sources, population.footprints
        self.ledger, self.credit, self.cutter = looks.ledger, looks.credit, cutter
        self.evidence, self.lit = self.ledger.evidence, self.ledger.lit
        self.rows, self.columns = self.footprints.height, self.footprints.width

    cdef review(self, Source source):
        cdef Source other
        cdef Overlap relation
        cdef double synchrony
        cdef bint follows = False
        if not self.cut_again(source) or self.is_background(source):
            return self.remove(source, None)
        for slot in self.footprints.beside(source.slot):
            other = self.sources[slot]
            if source.drawn is not None and other.drawn is not None:
                continue
            relation = overlap(source.profile, other.profile)
            synchrony = self.ledger.synchrony(source.slot, slot) if relation.touching else 0
            if self.merge_or_split(source, other, relation, synchrony):
                return
            if synchrony > IN_STEP and self.evidence[other.slot] > 2 * self.evidence[source.slot]:
                follows |= self.ratio(source, other) < BRIGHTEST_FOLLOWER
            follows |= other.is_cell() and self.is_double(source, other, relation, synchrony)
        self.judge(source, follows)

    cdef remove(self, Source source, Source into):
        self.ledger.close(source.slot)
        self.population.remove(source, into)

    cdef Box box_around(self, double row, double column) noexcept:
        return box_around(row, column, self.cutter.reach, self.cutter.reach, self.rows, self.columns)

    cdef double likeness(self, Profile profile) except -1:
        return self.cutter.likeness(self.cutter.measure(profile))

    cdef double certainty(self, Source source) except? -1:
        return self.credit.certainty(source.slot)

    cdef double ratio(self, Source first, Source second) except? -1:
        return self.ledger.ratio(first.slot, second.slot)

    cdef bint is_double(self, Source first, Source second, Overlap relation, double synchrony) noexcept:
        cdef double most = DOUBLED / 2 if synchrony > LOCKED else DOUBLED
        return relation.cosine > most or self.share_centre(first.shape, second.shape)

    cdef bint share_centre(self, Shape first, Shape second) noexcept:
        """As do a cell's core and its rim, which part where the core saturates or the focus moves."""
        cdef double diameter = max(first.size, second.size) * self.cutter.cell_diameter
        return hypot(first.row - second.row, first.column - second.column) < CONCENTRIC * diameter

    cdef Profile cut(self, Source source, double edge):
        cdef double evidence = self.evidence[source.slot]
        return self.cutter.cut_out(source.light, 1 / evidence, evidence, edge, source.shape.row,
                                   source.shape.column)

    cdef bint cut_again(self, Source source) except -1:
        """Update the footprint from all its light. Return False if a candidate has come to nothing."""
        cdef double evidence = self.evidence[source.slot]
        cdef Profile core, profile = self.cut(source, EDGE)
        cdef Shape shape = None if profile is None else self.cutter.measure(profile)
        if shape is not None and self.cutter.likeness(shape) < ACCEPTED and self.certainty(source) > SURE:
            core = self.cut(source, CORE_EDGE)
            if core is not None and self.likeness(core) > CORE_LIKENESS:
                profile, shape = core, self.cutter.measure(core)
        if source.is_cell() and (profile is None or not self.may_become(source, profile, shape)):
            profile, shape = source.profile, self.cutter.measure(source.profile)
            source.light = profile.times(evidence)
        if profile is None:
            return False
        if evidence > (MOST_EVIDENCE if source.is_cell() else CANDIDATE_EVIDENCE):
            self.evidence[source.slot] /= 2
            source.light = source.light.times(0.5)
        self.reshape(source, profile, shape)
        return True

    cdef bint may_become(self, Source source, Profile profile, Shape shape) except -1:
        """An id never wanders to another cell, and a given cell never to a bright speck within it."""
        if source.drawn is None:
            return overlap(profile, source.profile).cosine >= ALIKE
        return (overlap(profile, source.drawn).cosine >= ALIKE and self.cutter.likeness(shape) > ACCEPTED
                and shape.size > LEAST_KEPT * self.cutter.measure(source.drawn).size)

    cdef reshape(self, Source source, Profile profile, Shape shape):
        cdef Box box = self.box_around(shape.row, shape.column)
        source.profile, source.shape = profile, shape
        if source.drawn is None and max(abs(box.top - profile.box.top), abs(box.left - profile.box.left)) > 1:
            source.light, source.profile = source.light.moved(box), profile.moved(box).normalised()
        source.quality = self.cutter.likeness(shape) * pow(
            self.certainty(source), max(shape.size / LARGE, 1) ** 2
        )
        self.ledger.mark_cut(source.slot)
        source.install(self.footprints)
        if source.is_cell():
            self.population.redraw(source)

    cdef replace(self, Source source, Profile profile):
        """Start again from a footprint that is only a guess, so that new light soon outweighs it."""
        self.evidence[source.slot] = min(self.evidence[source.slot], GUESS_EVIDENCE)
        source.light = profile.times(self.evidence[source.slot])
        self.reshape(source, profile, self.cutter.measure(profile))

    cdef bint is_background(self, Source source) except -1:
        """The smooth field can do without a large piece of itself, which would hide the cells under it."""
        return (not source.is_cell() and source.shape.size > BACKGROUND_SIZE
                and self.evidence[source.slot] > GUESS_EVIDENCE and self.certainty(source) < ACCEPTED)

    cdef bint merge_or_split(self, Source first, Source second, Overlap relation, double synchrony) except -1:
        """Return whether either was done, or is awaited."""
        cdef bint both_cells = first.is_cell() and second.is_cell()
        if both_cells and synchrony:
            if min(self.ledger.age(first.slot), self.ledger.age(second.slot)) < TRANSIENT_LOOKS:
                synchrony = 0
        cdef bint in_step = synchrony > IN_STEP
        cdef double least = min(relation.a_in_b, relation.b_in_a)
        cdef double most = max(relation.a_in_b, relation.b_in_a)
        part, outer = (first, second) if relation.a_in_b == most else (second, first)
        cdef bint is_misfit = in_step and self.ratio(part, outer) < 1
        if least < MOSTLY <= most and not is_misfit and self.split(outer, part):
            return True
        cdef bint both_candidates = not (first.is_cell() or second.is_cell())
        cdef bint contained = most >= MOSTLY or (both_candidates and relation.shared >= MOSTLY)
        cdef bint doubled = both_cells and self.is_double(first, second, relation, synchrony)
        cdef bint crossing = contained and self.may_cross(first, second)
        if least >= MOSTLY or doubled or (contained and relation.cosine > (SAME if crossing else ALIKE)):
            self.merge(first, second)
        elif in_step and self.are_better_together(first, second):
            self.join(first, second)
        else:
            return False
        return True

    cdef bint may_cross(self, Source fainter, Source better) noexcept:
        """Whether one may be a dendrite across the other, rather than the faint halo of a round candidate."""
        if self.evidence[better.slot] < self.evidence[fainter.slot]:
            fainter, better = better, fainter
        cdef bint is_faint = FAINT * self.evidence[fainter.slot] < self.evidence[better.slot]
        is_faint &= self.lit[fainter.slot] <= self.lit[better.slot]
        if is_faint and not (fainter.is_cell() or better.is_cell()):
            if better.shape.elongation < MOST_ELONGATED:
                return False
        return self.is_process(fainter.shape) or self.is_process(better.shape)

    cdef bint is_process(self, Shape shape) noexcept:
        return shape.size < THICKEST_PROCESS and self.cutter.likeness(shape) < ACCEPTED

    cdef bint split(self, Source outer, Source part) except -1:
        """If the part and the rest of the outer source are both cell bodies, the outer one was two."""
        if outer.drawn is not None or part.quality < ACCEPTED:
            return False
        cdef Profile rest = remainder(outer.profile, part.profile)
        cdef int top = rest.values.argmax()
        cdef Profile profile = self.cutter.cut_out(rest, 1, self.evidence[outer.slot], EDGE,
                                                   rest.box.top + top // rest.box.width,
                                                   rest.box.left + top % rest.box.width)
        if profile is None:
            return False
        cdef Shape shape = self.cutter.measure(profile)
        if self.cutter.likeness(shape) < ACCEPTED or self.share_centre(shape, part.shape):
            return False
        if inner(profile, rest) < ALIKE or overlap(profile, part.profile).cosine > ALIKE:
            return False
        if self.ledger.age(part.slot) < SPLIT_LOOKS:  # it may yet prove to be the outer one's own misfit
            self.ledger.ask_again(part.slot)
            return True
        self.replace(outer, profile)
        if outer.is_cell() and not part.is_cell():
            self.population.promote(part, out_of=outer)
        return True

    cdef Profile united(self, Source first, Source second):
        """Both footprints, in the window of the first and in the proportion in which they light up."""
        cdef Profile both = first.profile.times(1)
        both.add(second.profile, self.ratio(second, first))
        return both.normalised()

    cdef bint are_better_together(self, Source kept, Source lost) except -1:
        """Whether two sources together look about as much like a cell as either; a proven one must gain."""
        if not 1 / UNEVEN < self.ratio(kept, lost) < UNEVEN:
            return False  # the fainter one only holds what leaks from the other
        if self.outranks(lost, kept):
            kept, lost = lost, kept
        cdef bint is_proven = kept.is_cell() and self.evidence[kept.slot] > CANDIDATE_EVIDENCE
        cdef double apart = max(self.cutter.likeness(kept.shape), self.cutter.likeness(lost.shape))
        return self.likeness(self.united(kept, lost)) > max(apart if is_proven else 0.9 * apart, ACCEPTED)

    cdef bint outranks(self, Source first, Source second) except -1:
        return self.rank(first) < self.rank(second)

    cdef tuple rank(self, Source source):
        """The user's cell first, then the oldest cell, then the better known candidate."""
        age = source.cell.id if source.is_cell() else INFINITY
        return source.drawn is None, age, -self.evidence[source.slot]

    cdef merge(self, Source kept, Source lost):
        """Two views of one cell. A candidate fainter than the other is only its misfit."""
        if self.outranks(lost, kept):
            kept, lost = lost, kept
        if lost.is_cell() or self.lit[lost.slot] > self.lit[kept.slot]:
            kept.light.add(lost.light, 1)
            self.evidence[kept.slot] += self.evidence[lost.slot]
            self.credit.transfer(lost.slot, kept.slot)
        self.remove(lost, kept)

    cdef join(self, Source kept, Source lost):
        """Two parts of one cell; or else a cell, and an older source that has taken some of its light."""
        if self.outranks(lost, kept):
            kept, lost = lost, kept
        if not kept.is_cell() and self.has_lit_without(kept, lost):
            self.replace(lost, self.united(lost, kept))
        else:
            self.replace(kept, self.united(kept, lost))
            self.remove(lost, kept)

    cdef bint has_lit_without(self, Source old, Source new) except -1:
        cdef double seen = inner(old.light, new.profile) / self.evidence[old.slot]
        seen -= overlap(old.profile, new.profile).cosine
        return self.evidence[old.slot] > 2 * self.evidence[new.slot] and seen < SEEN * self.ratio(new, old)

    cdef judge(self, Source source, bint follows):
        """A candidate that `follows` a neighbour may be its halo, its dendrite or its double, and waits."""
        cdef bint was_disproved = source.is_disproved
        if source.is_cell():
            source.is_disproved = source.quality < DISPROVED
            if not source.is_disproved:
                self.cutter.learn_size(source.shape)
            elif was_disproved and source.drawn is None:  # one cut may be spoilt by a stranger's light
                self.population.demote(source)
        elif self.cutter.likeness(source.shape) >= ACCEPTED:
            if source.quality >= ACCEPTED and not follows and (
                self.ledger.confirmation(source.slot) >= CONFIRMATION
            ):
                self.population.promote(source)
            else:
                self.ledger.ask_again(source.slot)
