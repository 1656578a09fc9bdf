"""The settings of a survey, grouped by the first step that they affect."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, get_args

from oasis_rt import _checks
from oasis_rt.spikes.kinetics import Slowness, given_times

Baseline = Literal["local", "global"]
ThresholdRule = Literal["ladder", "minimum"]
PenaltyRule = Literal["cell-quantile", "quantile", "validation", "group-validation"]

_KINETICS = "indicator", "decay_time", "rise_time"
STEPS = {
    "standardise": ("motion_correction", "binning", "smoothing", "smoothing_time", "baseline", *_KINETICS),
    "segment": ("thresholds", "min_area", "max_area", "max_width", "most_per_site"),
    "link": ("omega",),
    "cut": ("cut", "soft_footprints", "refine"),
    "filter": ("min_cluster_size", "keep", "keep_dendrites", "keep_duplicates"),
    "solve": ("lam", "alpha"),
}
_PAPERS_DIAMETER = 11.0  # pixels, of the cells for which the paper gives its size limits
_PAPERS_AREA = math.pi / 4 * _PAPERS_DIAMETER**2


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The defaults suit recorded movies. `PAPER` holds the published values.

    Attributes:
        motion_correction: Correct motion within the plane.
        indicator: A name such as "GCaMP6s". Or give `decay_time`, and perhaps `rise_time`, in seconds.
            Without them the kinetics are fitted to each trace, and transients should end within 8 s.
        binning: Pixels along the side of a bin. None gives the live pipeline's: about a sixth of a cell.
        smoothing: Standard deviation of the spatial smoothing, in bins.
        smoothing_time: That of the temporal smoothing, in seconds. It is never less than one frame.
        baseline: "local" removes the background by the live model of a frame, follows each bin's drift and
            gives noise units. "global" takes one median for each bin and gives the paper's dF/F.
        thresholds: In the units of the standardised movie, or a rule. Both rules start at minus its 0.1%
            quantile. "ladder" rises from there in fixed ratios, and "minimum" up to minus its minimum.
        min_area: Of an element, in cell areas.
        max_area: The same.
        max_width: Of an element, along either axis, in cell diameters.
        most_per_site: Elements kept of those centred within a third of a cell. None keeps all, at a cost
            that grows with the cube of the movie's length.
        omega: The weight of space, against time, in the dissimilarity of two elements.
        cut: The greatest dissimilarity between a cluster's prototype and a member. It must be below omega.
        soft_footprints: Weigh each pixel by the share of the cluster's members that cover it. False gives
            the representative's mask.
        refine: Fit the clusters and the live method's cells to the whole movie together, redraw them, and
            rank them. False takes the clusters as they are, the largest first.
        min_cluster_size: Elements that a cluster needs to be a cell; once refined, frames that show it.
        keep: Ids of the clusters to take, whatever their size and shape.
        keep_dendrites: Take clusters of any shape, not only cell bodies.
        keep_duplicates: Take clusters that are pairs of others, or that lie mostly on larger ones.
        lam: The lasso's penalty, in the units of the standardised movie, or a rule for choosing it.
        alpha: The share of the penalty that makes a trace sparse. The rest drops whole cells.
    """

    motion_correction: bool = True
    indicator: str | None = None
    decay_time: float | None = None
    rise_time: float | None = None
    binning: int | None = None
    smoothing: float = 0.7
    smoothing_time: float = 0.1
    baseline: Baseline = "local"
    thresholds: ThresholdRule | Sequence[float] = "ladder"
    min_area: float = 0.4
    max_area: float = 500 / _PAPERS_AREA
    max_width: float = 30 / _PAPERS_DIAMETER
    most_per_site: int | None = 16
    omega: float = 0.2
    cut: float = 0.1
    soft_footprints: bool = True
    refine: bool = True
    min_cluster_size: int = 5
    keep: Sequence[int] | None = None
    keep_dendrites: bool = False
    keep_duplicates: bool = False
    lam: PenaltyRule | float = "cell-quantile"
    alpha: float = 0.9

    def __post_init__(self) -> None:
        for name in ("motion_correction", "soft_footprints", "refine", "keep_dendrites", "keep_duplicates"):
            self._check(name, _checks.flag)
        for name in ("smoothing", "smoothing_time", "min_area", "cut", "alpha"):
            self._check(name, _checks.non_negative)
        for name in ("max_area", "max_width", "omega"):
            self._check(name, _checks.positive)
        for name in ("binning", "most_per_site"):
            if getattr(self, name) is not None:
                self._check(name, _checks.whole, minimum=1)
        self._check("min_cluster_size", _checks.whole, minimum=1)
        self._check("baseline", _one_of, rules=Baseline)
        self._check("thresholds", _thresholds)
        self._check("keep", _ids)
        self._check("lam", _penalty)
        self._check_together()

    def _check(self, name: str, check: Any, **limits: Any) -> None:
        object.__setattr__(self, name, check(name, getattr(self, name), **limits))

    def _check_together(self) -> None:
        slowness_of(self)
        for name in ("omega", "alpha"):
            if getattr(self, name) > 1:
                raise ValueError(f"{name} must be at most 1, not {getattr(self, name)}")
        if self.cut >= self.omega:
            raise ValueError(
                f"cut must be below omega ({self.omega:g}), not {self.cut:g}: "
                "elements that do not even overlap would be joined"
            )
        if self.min_area > self.max_area:
            raise ValueError(f"min_area ({self.min_area:g}) must not exceed max_area ({self.max_area:g})")
        if self.alpha == 0 and self.lam in ("quantile", "cell-quantile"):
            raise ValueError(f"the {self.lam} rule divides by alpha: with alpha=0, give another lam")


def changed(settings: Settings, changes: dict[str, Any]) -> Settings:
    known = [field.name for field in dataclasses.fields(Settings)]
    if unknown := sorted(set(changes) - set(known)):
        raise TypeError(f"a survey has no setting {unknown[0]!r}: its settings are {', '.join(known)}")
    return dataclasses.replace(settings, **changes)


def slowness_of(settings: Settings) -> Slowness:
    return Slowness.of(given_times(settings.indicator, settings.decay_time, settings.rise_time))


def of_step(settings: Settings, step: str) -> dict[str, Any]:
    return {name: getattr(settings, name) for name in STEPS[step]}


def _one_of(name: str, value: Any, rules: Any) -> str:
    if value not in get_args(rules):
        raise ValueError(f"{name} has no rule {value!r}: its rules are {', '.join(get_args(rules))}")
    return str(value)


def _listed(name: str, values: Any) -> list[Any]:
    try:
        return list(values)
    except TypeError:
        raise TypeError(f"{name} must be a list, not {values!r}") from None


def _thresholds(name: str, value: Any) -> str | tuple[float, ...]:
    if isinstance(value, str):
        return _one_of(name, value, ThresholdRule)
    if not (levels := sorted({_checks.positive(name, level) for level in _listed(name, value)})):
        raise ValueError(f"{name} must not be empty")
    return tuple(levels)


def _ids(name: str, value: Any) -> tuple[int, ...] | None:
    if value is None:
        return None
    return tuple(sorted({_checks.whole(f"an id in {name}", each) for each in _listed(name, value)}))


def _penalty(name: str, value: Any) -> str | float:
    return _one_of(name, value, PenaltyRule) if isinstance(value, str) else _checks.non_negative(name, value)


PAPER = Settings(
    binning=1,
    smoothing=1.0,
    smoothing_time=0.0,
    baseline="global",
    thresholds="minimum",
    min_area=25 / _PAPERS_AREA,
    most_per_site=64,  # the paper has no such limit; this one only keeps the clustering quick
    cut=0.18,
    soft_footprints=False,
    refine=False,
    keep_dendrites=True,
    keep_duplicates=True,
    lam="quantile",
)
