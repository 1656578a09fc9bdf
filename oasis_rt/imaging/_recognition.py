"""Finding a stored image in today's first frames."""

from oasis_rt.imaging._evidence import SIGNIFICANT, UNMISTAKABLE
from oasis_rt.imaging._matching import ORIGIN, RANGE, UNMOVED, Features, Match, Search, Shape
from oasis_rt.imaging._template import Template

LEAST_CORRELATION = 0.1  # two fields on one microscope share a little of its pattern
LEAST_CORRELATION_OF_MEAN = 0.5


class Recognition:
    """Searches hard, on each frame and, for a field too faint or small for that, on their mean so far."""

    def __init__(self, stored: Features, shape: Shape, frame_rate: float) -> None:
        self._stored = stored
        self._today = Template(shape, stored.step, frame_rate, None)
        self._search = Search(stored, reach=RANGE, effort=640)

    def locate(self, frame: Features) -> Match | None:
        match = self._search.best_match(self._stored, frame, ORIGIN)
        if match.significance >= UNMISTAKABLE and match.correlation >= LEAST_CORRELATION:
            return match
        self._today.learn(frame, UNMOVED, has_structure=False)
        match = self._search.best_match(self._stored, self._today.features, ORIGIN)
        if match.significance >= SIGNIFICANT and match.correlation >= LEAST_CORRELATION_OF_MEAN:
            return match
        return None
