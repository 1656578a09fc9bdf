"""One experiment, as a TOML file describes it for `run` and `serve`."""

from oasis_rt.loop.experiment._experiment import Experiment, OutputSettings, PipelineSettings, load_experiment

__all__ = ["Experiment", "OutputSettings", "PipelineSettings", "load_experiment"]
