"""The types for your own sources and outputs. They are defined below the loop, as ours share them."""

from oasis_rt.protocols import Deconvolving, Delivery, Output, Source

__all__ = ["Deconvolving", "Delivery", "Output", "Source"]
