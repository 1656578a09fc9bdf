"""Real-time cell finding, spike inference and TTL triggers for calcium imaging.

docs/reference/python.md lists the public names. Modules that it does not name are private.
"""

from oasis_rt._version import __version__
from oasis_rt.cells.cell import Cell, CellSet
from oasis_rt.files.export import export_record
from oasis_rt.files.movie import open_movie
from oasis_rt.files.record import open_record
from oasis_rt.files.rois import load_cells
from oasis_rt.loop.closed_loop import ClosedLoop
from oasis_rt.loop.rules import Clamp, Coincidence, Custom, Ensemble, OnSpike
from oasis_rt.loop.rules.decoder import Decoder
from oasis_rt.loop.safety import LineLimits
from oasis_rt.pipeline import Pipeline
from oasis_rt.pulse import Pulse
from oasis_rt.result import Candidate, CellChange, FrameResult
from oasis_rt.spikes.batch import Deconvolution, deconvolve
from oasis_rt.spikes.detector import SpikeDetector
from oasis_rt.spikes.online import OnlineOasis
from oasis_rt.view.monitor import Monitor
from oasis_rt.view.report import write_report

__all__ = [
    "Candidate",
    "Cell",
    "CellChange",
    "CellSet",
    "Clamp",
    "ClosedLoop",
    "Coincidence",
    "Custom",
    "Decoder",
    "Deconvolution",
    "Ensemble",
    "FrameResult",
    "LineLimits",
    "Monitor",
    "OnSpike",
    "OnlineOasis",
    "Pipeline",
    "Pulse",
    "SpikeDetector",
    "__version__",
    "deconvolve",
    "export_record",
    "load_cells",
    "open_movie",
    "open_record",
    "write_report",
]
