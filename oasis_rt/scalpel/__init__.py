"""SCALPEL: find the cells of a recording offline. docs/methods/survey.md describes the method."""

from oasis_rt.scalpel._settings import PAPER, Settings
from oasis_rt.scalpel._settings import PenaltyRule as PenaltyRule
from oasis_rt.scalpel._survey import Survey, fit

__all__ = ["PAPER", "Settings", "Survey", "fit"]
