"""What to ask for: trigger rules and decoders, and their state while a loop runs."""

from oasis_rt.loop.rules._kinds import Clamp, Coincidence, Custom, Ensemble, OnSpike, Rule

__all__ = ["Clamp", "Coincidence", "Custom", "Ensemble", "OnSpike", "Rule"]
