"""Decisions under noise: whether a frame shows the template's tissue, and whether that has moved."""

import math

from oasis_rt.imaging._matching import Match, Shift

SETTLING_FRAMES = 20
PROVING_FRAMES = 100
SIGNIFICANT = 5.0  # standard deviations; noise does not reach this even at the best offset of a search
UNMISTAKABLE = 8.0  # nor does other tissue reach this
FINEST_ERROR = 0.05  # pixels; to follow less would only make the noise of the image flicker


class MatchHistory:
    """How well frames usually match the template, and so what to make of a poor match."""

    def __init__(self, *, proven: bool) -> None:
        self.count = 0
        self._correlation = 0.0
        self._significance = 0.0
        self._shortfall = 0.0  # the mean square by which significance falls below the usual
        self._with_previous = 0.0  # the correlation of a frame with the one before
        self._moving_until = 0
        self.proven = proven  # the template is known to show lasting structure, for good

    def add(self, match: Match, with_previous: Match) -> None:
        self.count += 1
        weight = max(2 / (self.count + 1), 1 / SETTLING_FRAMES)
        self._shortfall += weight * (max(self._significance - match.significance, 0) ** 2 - self._shortfall)
        self._significance += weight * (match.significance - self._significance)
        self._correlation += weight * (match.correlation - self._correlation)
        self._with_previous += weight * (with_previous.correlation - self._with_previous)
        self.proven |= self.count >= PROVING_FRAMES and self.has_structure

    def note_real_motion(self) -> None:
        """Whatever frames show, it moves as one, and so is worth following for a while."""
        self._moving_until = self.count + SETTLING_FRAMES

    @property
    def has_moved(self) -> bool:
        return self._moving_until > 0

    @property
    def settled(self) -> bool:
        return self.count >= SETTLING_FRAMES

    @property
    def has_structure(self) -> bool:
        """Whether frames match often enough to be tracked."""
        return self._significance > SIGNIFICANT / 2 and not self.shows_only_activity

    @property
    def can_show_bends(self) -> bool:
        """Whether frames match so well that parts of them can be placed."""
        return self._significance > SIGNIFICANT and not self.shows_only_activity

    @property
    def shows_only_activity(self) -> bool:
        """Whether the detail in frames comes and goes, as in dF/F, so that their mean is no landmark.

        Noise makes a frame less like the previous one than like the template; passing activity does the
        opposite. The squared correlation is the share of the detail that lasts.
        """
        lasting = self._correlation**2
        passing = self._with_previous > self._correlation and lasting < 0.7 * self._with_previous
        return passing and not self.proven and self.count >= self._moving_until

    def is_convincing(self, match: Match) -> bool:
        """Whether this is so good that no other offset need be tried."""
        return match.significance >= SIGNIFICANT and match.correlation >= 0.75 * self._correlation

    def is_complete(self, match: Match) -> bool:
        """Whether every row seems placed. A bent match can be convincing, and yet have lost one end."""
        return self.is_convincing(match) and (
            match.bends is None or match.correlation >= 0.9 * self._correlation
        )

    def is_too_good(self, match: Match) -> bool:
        """Whether frames barely match, and this does far better: moving makes no tissue more like itself."""
        return self._significance < SIGNIFICANT and match.correlation > 1.5 * self._correlation

    def is_foreign(self, match: Match) -> bool:
        """Whether this is both too weak to be the tissue, and far weaker than any ordinary frame."""
        weak = match.significance < UNMISTAKABLE or match.correlation < 0.25 * self._correlation
        spread = max(math.sqrt(2 * self._shortfall), 1.0)
        return self.has_structure and weak and match.significance < self._significance - SIGNIFICANT * spread


class _Departure:
    """The evidence that measured shifts differ from a position by more than their noise."""

    SUDDEN = 16.0  # squared standard errors per axis, on one frame
    LASTING = 3.0  # the same, averaged over recent frames
    RECENT_FRAMES = 10

    def __init__(self) -> None:
        self._recent = 0.0
        self._count = 2  # as if two frames had shown no departure

    def real_fraction(self, shift: Shift, position: Shift, variance: list[float]) -> float:
        """How much of the difference to believe: 0 if it is noise, and towards 1 as it stands out."""
        now = ((shift[0] - position[0]) ** 2 / variance[0] + (shift[1] - position[1]) ** 2 / variance[1]) / 2
        self._count = min(self._count + 1, self.RECENT_FRAMES)
        self._recent += (min(now, 4 * self.SUDDEN) - self._recent) / self._count
        excess = max(now / self.SUDDEN, self._recent / self.LASTING)
        return 1 - 1 / excess**2 if excess > 1 else 0.0


class SteadyShift:
    """The shift to apply. It stays at zero, or else where it was, until the tissue has clearly moved."""

    def __init__(self) -> None:
        self.shift: Shift = (0.0, 0.0)
        self._usual_variance = [0.0, 0.0]
        self._count = 0
        self._from_zero = _Departure()
        self._from_last = _Departure()

    def update(self, match: Match) -> None:
        self._count += 1
        variance = []
        for axis, error in enumerate(match.error):
            self._usual_variance[axis] += (error**2 - self._usual_variance[axis]) / min(
                self._count, _Departure.RECENT_FRAMES
            )
            variance.append(max(error**2, self._usual_variance[axis], FINEST_ERROR**2))
        (y, x), (last_y, last_x) = match.shift, self.shift
        gain = self._from_last.real_fraction(match.shift, self.shift, variance)
        if self._from_zero.real_fraction(match.shift, (0.0, 0.0), variance):
            self.shift = (last_y + gain * (y - last_y), last_x + gain * (x - last_x))
        else:
            self.shift = (0.0, 0.0)


class Bending:
    """Whether a frame's parts have moved apart, and whether it is worth the work of finding out."""

    SUDDEN = 15.0  # the log odds against a rigid shift, on one frame
    LASTING = 3.0  # the same, averaged over recent fits
    RECENT_FITS = 20
    PROBE_FRAMES = 32  # some deformations leave no sign in a rigid match

    def __init__(self) -> None:
        self._recent = 0.0
        self._usual_variance = 0.0
        self._last_shift: Shift = (0.0, 0.0)
        self._count = 0
        self._shown = False

    def is_suspected(self, rigid: Match) -> bool:
        """If frames bent lately, or this one has moved, or its bands of rows disagree more than is usual."""
        variance = rigid.error[0] ** 2 + rigid.error[1] ** 2
        moved = math.dist(rigid.shift, self._last_shift) ** 2 > _Departure.SUDDEN * self._usual_variance
        torn = variance > 2 * self._usual_variance
        self._count, self._last_shift = self._count + 1, rigid.shift
        if not self._shown:
            variance = min(variance, 4 * self._usual_variance or variance)
            self._usual_variance += (variance - self._usual_variance) / min(self._count, SETTLING_FRAMES)
        lately = self._shown or self._recent > self.LASTING
        return lately or moved or torn or not self._count % self.PROBE_FRAMES

    def is_shown(self, evidence: float) -> bool:
        self._shown = evidence > (0 if self._recent > self.LASTING else self.SUDDEN)
        self._recent += (min(evidence, 2 * self.SUDDEN) - self._recent) / self.RECENT_FITS
        return self._shown


class Brightening:
    """Notices when frames gain contrast and keep it, as they do when a shutter opens."""

    FACTOR = 1.5

    def __init__(self, frames: int) -> None:
        self._frames = frames
        self._usual = 0.0
        self._run = 0

    @property
    def undecided(self) -> bool:
        """Whether the last frame was brighter, but may yet prove to be a flash."""
        return 0 < self._run < self._frames

    def has_lasted(self, contrast: float, *, ok: bool) -> bool:
        """True once per brightening, on the frame at which it has lasted long enough."""
        if contrast > self.FACTOR * self._usual > 0:
            self._run += 1
            if self._run >= self._frames and ok:
                self._usual = contrast
            return self._run == self._frames
        self._run = 0
        if ok:
            self._usual += (contrast - self._usual) / (SETTLING_FRAMES if self._usual else 1)
        return False
