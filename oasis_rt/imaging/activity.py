"""From a registered image to activity, in noise units. The kernel holds the method."""

from oasis_rt.imaging._activity import Activity, Backdrop, Sources, warm_up_frames

__all__ = ["Activity", "Backdrop", "Sources", "warm_up_frames"]
