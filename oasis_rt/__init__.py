"""Real-time cell finding, spike inference and TTL triggers for calcium imaging.

docs/reference/python.md lists the public names. Modules that it does not name are private.
"""

import importlib
from typing import TYPE_CHECKING

from oasis_rt._version import __version__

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
    "Response",
    "SpikeDetector",
    "__version__",
    "deconvolve",
    "estimate_diameter",
    "export_record",
    "load_cells",
    "measure_responses",
    "open_movie",
    "open_record",
    "write_report",
]

# Each name is imported when it is first used: SciPy and the readers take longer than many programs need.
_MODULES = {
    "cells.cell": "Cell CellSet",
    "diameter": "estimate_diameter",
    "files.export": "export_record",
    "files.movie": "open_movie",
    "files.record": "open_record",
    "files.rois": "load_cells",
    "loop.closed_loop": "ClosedLoop",
    "loop.rules": "Clamp Coincidence Custom Ensemble OnSpike",
    "loop.rules.decoder": "Decoder",
    "loop.safety": "LineLimits",
    "pipeline": "Pipeline",
    "pulse": "Pulse",
    "responses": "Response measure_responses",
    "result": "Candidate CellChange FrameResult",
    "spikes.batch": "Deconvolution deconvolve",
    "spikes.detector": "SpikeDetector",
    "spikes.online": "OnlineOasis",
    "view.monitor": "Monitor",
    "view.report": "write_report",
}

if TYPE_CHECKING:
    from oasis_rt.cells.cell import Cell, CellSet
    from oasis_rt.diameter import estimate_diameter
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
    from oasis_rt.responses import Response, measure_responses
    from oasis_rt.result import Candidate, CellChange, FrameResult
    from oasis_rt.spikes.batch import Deconvolution, deconvolve
    from oasis_rt.spikes.detector import SpikeDetector
    from oasis_rt.spikes.online import OnlineOasis
    from oasis_rt.view.monitor import Monitor
    from oasis_rt.view.report import write_report
else:

    def __getattr__(name: str) -> object:
        for module, names in _MODULES.items():
            if name in names.split():
                globals()[name] = getattr(importlib.import_module(f"{__name__}.{module}"), name)
            elif name == module.partition(".")[0]:  # a subpackage, which the import itself puts here
                importlib.import_module(f"{__name__}.{module}")
        if name not in globals():
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
