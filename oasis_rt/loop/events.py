"""The types for your own observers. They are defined below the loop, as the record shares them."""

from oasis_rt.events import (
    FrameReport,
    Handling,
    Mark,
    Notice,
    NoticeKind,
    Observer,
    Outcome,
    RunStart,
    Trigger,
)

__all__ = [
    "FrameReport",
    "Handling",
    "Mark",
    "Notice",
    "NoticeKind",
    "Observer",
    "Outcome",
    "RunStart",
    "Trigger",
]
