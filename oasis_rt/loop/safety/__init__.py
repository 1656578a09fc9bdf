"""What may leave: the lines' limits, the armed state, faults, and warnings of likely mistakes."""

from oasis_rt.loop.safety.interlock import LineLimits

__all__ = ["LineLimits"]
