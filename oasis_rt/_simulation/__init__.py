"""A seeded two-photon movie that knows its own truth, for the demo, the tests and the benchmarks."""

from oasis_rt._simulation.movie import DARK_LEVEL, GAIN, Simulation

__all__ = ["DARK_LEVEL", "GAIN", "Simulation"]
