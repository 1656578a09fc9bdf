"""What the steps of a frame's way hand on to each other."""

import math
from dataclasses import dataclass

from oasis_rt.events import Handling, Trigger
from oasis_rt.loop._plane import Plane
from oasis_rt.result import FrameResult


@dataclass(eq=False, slots=True)
class Passage:
    """What is known so far of the frame that is passing through."""

    plane: Plane
    entered: float
    idle: float  # seconds for which its caller had been out of the loop
    placed: bool = False
    frame_number: int | None = None
    timestamp: float | None = None
    dropped_before: int = 0
    behind: int = 0  # frames by which it lies before the newest, if it is out of order
    age: float = 0.0
    deadline: float = math.inf
    handling: Handling = "ok"
    result: FrameResult | None = None
    asked: bool = False  # the rules have seen it
    triggers: tuple[Trigger, ...] = ()
    decided: float | None = None
