"""Follows the tissue from frame to frame: where to look, and what to do when it is not found."""

import math

from oasis_rt.imaging import _registration as kernel
from oasis_rt.imaging._evidence import SIGNIFICANT, UNMISTAKABLE, MatchHistory, SteadyShift
from oasis_rt.imaging._matching import (
    NO_MATCH,
    ORIGIN,
    RANGE,
    FeatureExtractor,
    Features,
    Field,
    Match,
    Search,
    Shape,
    Shift,
    field_of,
    match_near,
    matching_step,
)
from oasis_rt.imaging._recognition import Recognition
from oasis_rt.imaging._template import Template
from oasis_rt.imaging._warp import Warp

JUMP = 0.12  # of the frame, from one frame to the next


class Tracker:
    def __init__(
        self, shape: Shape, diameter: float, frame_rate: float, stored: kernel.Source | None
    ) -> None:
        step = matching_step(shape, diameter)
        landmarks = None
        if stored is not None:
            landmarks = Features(shape, step)
            FeatureExtractor(shape, step, diameter).extract(stored, landmarks)
        self._template = Template(shape, step, frame_rate, landmarks)
        self.is_stored = self._template.features.energy > 0
        self.history = MatchHistory(proven=self.is_stored)
        self.match = NO_MATCH  # of the last frame with the template
        self.frames_lost = 0  # in a row, not counting blank ones
        self._extractor = FeatureExtractor(shape, step, diameter)
        self._frame = Features(shape, step)
        self._previous = Features(shape, step)  # of the last frame learnt
        self._previous_shift = ORIGIN
        self._with_previous = NO_MATCH  # measured only until the template is proven
        self._steady = SteadyShift()
        self._warp = Warp(self._frame)
        self._limits = [RANGE * size for size in shape]
        self._jump_search = Search(self._frame, reach=JUMP, effort=80)
        self._range_search = Search(self._frame, reach=RANGE, effort=80)
        self._recognition = (
            Recognition(self._template.features, shape, frame_rate) if self.is_stored else None
        )

    @property
    def awaits_stored_field(self) -> bool:
        return self._recognition is not None

    @property
    def shift(self) -> Shift:
        return self._steady.shift

    @property
    def field(self) -> Field:
        return field_of(self.shift, self.match.bends)

    @property
    def contrast(self) -> float:
        """Of the last frame, in raw units."""
        return self._extractor.contrast

    def track(self, frame: kernel.Source) -> bool:
        """Update `match` and `shift`. False if the frame cannot be registered."""
        self.match = self._with_previous = NO_MATCH
        self._extractor.extract(frame, self._frame)
        if not self._frame.energy:
            return False
        if not self._template.features.energy:
            return True  # the first frame sets the coordinates
        if self._recognition is not None and (found := self._recognition.locate(self._frame)):
            self._recognition = None
            self._steady.update(found)
        if self.awaits_stored_field or not self._find_tissue():
            self.frames_lost += 1
            return False
        self.frames_lost = 0
        self._follow()
        return True

    def learn(self) -> None:
        if self._template.features.energy:
            self.history.add(self.match, self._with_previous)
        self._extractor.learn()
        # A held shift lags behind a slow creep, and the template must not learn that lag.
        measured = (
            self.shift != ORIGIN and self.history.has_structure and self.match.significance >= SIGNIFICANT
        )
        shift = self.match.shift if measured else self.shift
        field = field_of(shift, self.match.bends)
        self._template.learn(self._frame, field, has_structure=self.history.has_structure)
        self._frame, self._previous = self._previous, self._frame
        self._previous_shift = self.match.shift

    def _follow(self) -> None:
        history = self.history
        if not history.proven and self._previous_frame_confirms():
            history.note_real_motion()
        if history.shows_only_activity:
            if not history.has_moved:
                self._steady.shift = ORIGIN
        elif self.match.significance >= SIGNIFICANT:
            self._steady.update(self.match)

    def _find_tissue(self) -> bool:
        self.match = self._best_match()
        can_judge = self.history.settled or self.is_stored
        return not (can_judge and self.history.is_foreign(self.match))

    def _best_match(self) -> Match:
        template, history = self._template.features, self.history
        match = self._bent(self._better(NO_MATCH, match_near(template, self._frame, self.shift)))
        if not history.settled or (history.has_structure and not history.is_convincing(match)):
            match = self._searched(match)
        if history.can_show_bends and not history.is_complete(match):
            traced = self._warp.trace(template, self._frame, self.shift)
            if traced.significance >= UNMISTAKABLE and history.is_convincing(traced):
                match = self._better(match, traced)
        return match

    def _searched(self, match: Match) -> Match:
        template, history = self._template.features, self.history
        jumped = self._better(match, self._jump_search.best_match(template, self._frame, self.shift))
        if jumped is not match and not (history.settled and self._is_false_jump(jumped)):
            match = self._bent(jumped)
        if self.frames_lost and not history.is_convincing(match):
            match = self._better(match, self._range_search.best_match(template, self._frame, ORIGIN))
        return match

    def _bent(self, match: Match) -> Match:
        if match is NO_MATCH or not self.history.can_show_bends:
            return match
        return self._warp.refine(self._template.features, self._frame, match)

    def _better(self, match: Match, other: Match) -> Match:
        in_range = abs(other.shift[0]) <= self._limits[0] and abs(other.shift[1]) <= self._limits[1]
        return other if in_range and other.significance > match.significance else match

    def _is_false_jump(self, jump: Match) -> bool:
        """On a sparse field, a cell that lights up can pass for another one that has jumped."""
        moved = (jump.shift[0] - self.shift[0], jump.shift[1] - self.shift[1])
        if math.hypot(*moved) <= 2 * self._frame.step:
            return False
        if self.history.is_too_good(jump):
            return True
        still, far = (match_near(self._previous, self._frame, start) for start in (ORIGIN, moved))
        return still.significance > max(SIGNIFICANT, 2 * far.significance)

    def _previous_frame_confirms(self) -> bool:
        """Match with the previous frame. True if that shows the same clear movement as the template does."""
        moved = (self.match.shift[0] - self._previous_shift[0], self.match.shift[1] - self._previous_shift[1])
        distance = math.hypot(*moved)
        self._with_previous = match_near(self._previous, self._frame, ORIGIN)
        if distance > 2 * self._frame.step:
            far = match_near(self._previous, self._frame, moved)
            self._with_previous = self._better(self._with_previous, far)
        doubt = math.dist(self._with_previous.shift, moved) + math.hypot(*self._with_previous.error)
        return distance > 1 and doubt < distance / 4
