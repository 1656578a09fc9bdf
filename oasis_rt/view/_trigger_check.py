"""Were the triggers real? Pictures of the frames that fired a rule, and how its triggers go with motion."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, special

from oasis_rt.files.record import Record
from oasis_rt.result import CloseUp
from oasis_rt.view._packing import Json, grey_levels, pack

MOST_PICTURES = 8
MOST_MOVING = 0.9  # the quantile of motion above which a frame counts as moving
LEAST_MOTION = 0.2  # pixels a frame; activity itself can sway the estimate by nearly as much
SUSPECT_EXCESS, SUSPECT_CHANCE = 2.5, 0.001
_CLASSES = 0.5, 0.75, MOST_MOVING  # quantiles that part the frames
_LEAST_WHITE = 2.0  # noise units; so that a picture of noise alone looks faint


def trigger_check(plane: Record, rule: str) -> Json:
    close_ups = list(plane.close_ups(rule).items())
    chosen: list[int] = []
    if close_ups:  # evenly over the run
        frames = np.array([frame for frame, _ in close_ups])
        for wanted in np.linspace(frames[0], frames[-1], min(MOST_PICTURES, len(frames))):
            chosen.append(next(i for i in np.argsort(np.abs(frames - wanted)).tolist() if i not in chosen))
    return {
        "pictures": [_picture(*close_ups[i]) for i in sorted(chosen)],
        "motion": [
            {"name": name, "unit": unit, "classes": _rates(speeds, fired, plane.frame_rate)}
            for name, unit, fields in (
                ("Shift", "px", ("shift_y", "shift_x")),
                ("Change of focus", "", ("focus",)),
            )
            for speeds, fired in [_speeds(plane, rule, fields)]
            if fired.any() and speeds.any()
        ],
    }


def about_motion(plane: Record, rule: str) -> Iterator[str]:
    speeds, fired = _speeds(plane, rule, ("shift_y", "shift_x"))
    if not fired.any():
        return
    moving = speeds > max(np.quantile(speeds, MOST_MOVING), LEAST_MOTION)
    count, total, share = int(fired[moving].sum()), int(fired.sum()), float(moving.mean())
    if count > SUSPECT_EXCESS * share * total and special.bdtrc(count - 1, total, share) < SUSPECT_CHANCE:
        yield (
            f"{count / total:.0%} of the triggers of {rule!r} came in the {share:.0%} of frames that moved "
            "most. Cells do fire when an animal moves, but look at the pictures of those frames."
        )


def _speeds(plane: Record, rule: str, fields: tuple[str, ...]) -> tuple[NDArray[Any], NDArray[np.bool_]]:
    """For each frame that could fire: how far the fields moved since the last, and whether it fired."""
    frames = plane.frames[plane.frames["status"] == "ok"]
    speeds = np.linalg.norm([np.diff(frames[field]) for field in fields], axis=0) / np.diff(frames["index"])
    fired = np.isin(frames["index"][1:], [each.frame for each in plane.triggers if each.rule == rule])
    usable = np.isfinite(speeds) & (fired.cumsum() > 0)  # its cells may not have been known before
    return speeds[usable], fired[usable]


def _rates(speeds: NDArray[Any], fired: NDArray[np.bool_], frame_rate: float) -> list[Json]:
    classes = np.searchsorted(np.quantile(speeds, _CLASSES), speeds)
    return [
        {
            "upTo": float(speeds[own].max()),
            "share": float(own.mean()),
            "triggers": int(fired[own].sum()),
            "perMinute": 60 * frame_rate * float(fired[own].mean()),
        }
        for own in (classes == each for each in np.unique(classes))
    ]


def _picture(frame: int, close_up: CloseUp) -> Json:
    """In `change`, rest is 128."""
    change = ndimage.gaussian_filter(np.nan_to_num(close_up.change, posinf=0, neginf=0), 0.8)
    white = max(float(np.abs(change).max()), _LEAST_WHITE)
    return {
        "frame": frame,
        "cell": close_up.cell,
        "box": close_up.box,
        "shape": close_up.image.shape,
        "image": pack(grey_levels(close_up.image), "uint8"),
        "change": pack(128 + 127 * change / white, "uint8"),
    }
