"""A closed loop as a command runs it: from its options, through Ctrl-C, to its report and exit status."""

import dataclasses
import logging
import signal
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click
import numpy as np
from tqdm import tqdm

from oasis_rt import _console
from oasis_rt.cells.cell import CellSet
from oasis_rt.cli import _keyboard, _results
from oasis_rt.cli._results import Results
from oasis_rt.events import FrameReport, Notice, Observer, RunStart
from oasis_rt.files.rois import load_cells
from oasis_rt.firmware_io import DEVICES, Output, open_output
from oasis_rt.loop.closed_loop import ClosedLoop
from oasis_rt.loop.experiment import Experiment, OutputSettings, load_experiment
from oasis_rt.loop.rules import OnSpike
from oasis_rt.loop.safety.remote import Remote
from oasis_rt.protocols import Source
from oasis_rt.view.monitor import Monitor

_STOP_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGBREAK") if hasattr(signal, name)]


@dataclass(frozen=True, kw_only=True)
class LoopOptions:
    """The values of `imaging_options` and `loop_options`."""

    frame_rate: float | None = None
    cell_diameter: float | tuple[float, float] | None = None
    polarity: str | None = None
    dark_level: float | None = None
    pixel_size: float | tuple[float, float] | None = None
    no_motion_correction: bool = False
    cells: Path | None = None
    frozen: bool = False
    trigger: str | None = None
    lag: int | None = None
    indicator: str | None = None
    decay_time: float | None = None
    rise_time: float | None = None
    threads: int | None = None
    parallel: bool = False
    experiment: Path | None = None
    ttl: str | None = None
    device: str | None = None
    dry_run: bool = False
    monitor: bool = False
    monitor_port: int | None = None
    monitor_arming: bool = False

    def describe(self) -> Experiment:
        """The experiment file with the options laid over it. Without a file, any spike pulses line 0."""
        base = load_experiment(self.experiment) if self.experiment else Experiment(rules=(OnSpike(),))
        if self.cells and len(base.planes) > 1:
            raise ValueError("each plane has its own cells: give them in each [[plane]], not with --cells")
        if self.ttl is not None and (self.dry_run or not self.ttl):
            raise ValueError("--ttl needs the name of a port, and does not go with --dry-run")
        settings = _given(
            frame_rate=self.frame_rate,
            cell_diameter=self.cell_diameter,
            polarity=self.polarity,
            dark_level=self.dark_level,
            pixel_size=self.pixel_size,
            cells=self.cells,
            trigger=self.trigger,
            lag=self.lag,
            indicator=self.indicator,
            decay_time=self.decay_time,
            rise_time=self.rise_time,
            threads=self.threads,
            discover=False if self.frozen else None,
            motion_correction=False if self.no_motion_correction else None,
        )
        planes = {number: plane.overlaid(**settings) for number, plane in base.planes.items()}
        if self.frozen and any(plane.cells is None for plane in planes.values()):
            raise ValueError("--frozen needs cells to follow: give --cells")
        output = dataclasses.replace(base.output, **_given(port=self.ttl, device=self.device))
        return dataclasses.replace(
            base,
            planes=planes,
            output=OutputSettings() if self.dry_run else output,
            parallel=self.parallel or base.parallel,
        )

    @property
    def wanted_monitor_port(self) -> int | None:
        """None for no monitor, and 0 for one on any port."""
        return 0 if (self.monitor or self.monitor_arming) and self.monitor_port is None else self.monitor_port


class Session:
    """Use `running` once to get the loop, and stop feeding it when `stop_signal` is set; then `finish`."""

    def __init__(
        self, experiment: Experiment, results: Results, options: LoopOptions, *, keys: bool = True
    ) -> None:
        self.experiment, self.results = experiment, results
        self.stop_signal: int | None = None
        self._options, self._takes_keys = options, keys
        self._remote = Remote("asked for on the keyboard")
        self.watch = _Watch()
        self._observers: list[Observer] = [self.watch]
        self._output: Output | None = None
        self._stack = ExitStack()

    @contextmanager
    def running(self, pipelines: Mapping[int, Source], *, replay: bool = False) -> Iterator[ClosedLoop]:
        with self.opened():
            yield self.start(pipelines, replay=replay)

    @contextmanager
    def opened(self) -> Iterator[None]:
        """Open the monitor and hold the lines low. Within it, `start` the loop once its planes are known."""
        with self._stack as stack:
            stack.enter_context(_log_to_terminal())
            if (port := self._options.wanted_monitor_port) is not None:
                monitor = stack.enter_context(Monitor(port=port, arming=self._options.monitor_arming))
                self._observers.append(monitor)
                say(f"Monitor: {monitor.url}")
            if self.experiment.output.port:
                self._output = stack.enter_context(_open(self.experiment.output))
                self.experiment._check_pulses(self._output)
            if self._takes_keys:
                stack.enter_context(_keyboard.listening(self._remote, say))
            stack.enter_context(self._catching_signals())  # first, as the loop disarms and then calls ours
            yield

    def start(self, pipelines: Mapping[int, Source], *, replay: bool = False) -> ClosedLoop:
        self.loop = self.experiment.loop(
            pipelines,
            output=self._output,
            record=self.results.record,
            overwrite=self.results.overwrite,
            observers=self._observers,
            replay=replay,
        )
        self._stack.enter_context(self.loop)
        self._remote.connect(self.loop)
        return self.loop

    def facts(self) -> dict[str, Any]:
        """What `--json` prints, but for the report."""
        summary = self.loop.summary()
        warnings = [notice.message for notice in self.loop.notices if notice.kind == "warning"]
        return {
            "frames": summary.frames,
            "cells": sum(len(pipeline.cells) for pipeline in self.loop.pipelines.values()),
            "spikes": self.watch.spikes,
            **_results.summary_facts(summary),
            "dry_run": not self.experiment.output.port,
            "interrupted": self.stop_signal is not None,
            "fault": self.loop.fault,
            "warnings": [*warnings, *summary.concerns],
            "record": self.results.record,
        }

    def finish(self, *, as_json: bool) -> None:
        """Write the report and print the summary. A fault, a loss or a signal then gives the exit status."""
        facts = self.facts() | {"report": self.results.write_report()}
        if as_json:
            _results.echo_json(facts)
        else:
            self._echo(facts)
        self.conclude()

    def conclude(self) -> None:
        """End the summary with what was amiss, and exit if the run was cut short."""
        for concern in self.loop.summary().concerns:
            click.echo(f"Warning: {concern}", err=True)
        if self.loop.fault:
            raise click.ClickException(self.loop.fault)
        if loss := _results.loss_in_words(self.loop.summary()):
            raise click.ClickException(
                f"The record {self.results.record} is {loss}. Is the disk full or slow?"
            )
        if self.stop_signal is not None:
            click.echo("Stopped early. The record and the report hold what was done.", err=True)
            raise click.exceptions.Exit(128 + self.stop_signal)

    def _echo(self, facts: Mapping[str, Any]) -> None:
        summary = self.loop.summary()
        _results.echo_rows(
            {
                "Frames": _results.frames_in_words(summary),
                "Cells": facts["cells"],
                "Spikes": facts["spikes"],
                "Latency": _results.timing_in_words(summary.latency),
                "Output": self.experiment.output.port or "none: this was a dry run",
                "Pulses": summary.pulses_in_words() if summary.measured_pulses else None,
            }
        )
        if summary.rules:
            click.echo(f"\n{_results.rule_table(summary, dry_run=facts['dry_run'])}\n")
        loss = _results.loss_in_words(summary)
        record = f"{facts['record']} ({loss})" if loss else facts["record"]
        _results.echo_rows({"Record": record, "Report": facts["report"]})

    @contextmanager
    def _catching_signals(self) -> Iterator[None]:
        """The first request to stop lets the frame in hand finish. A second one does not wait."""

        def on_signal(number: int, _: object) -> None:
            if self.stop_signal is not None:
                raise KeyboardInterrupt
            self.stop_signal = number

        on_main_thread = threading.current_thread() is threading.main_thread()
        with ExitStack() as stack:
            for number in _STOP_SIGNALS if on_main_thread else ():
                stack.callback(signal.signal, number, signal.signal(number, on_signal))
            yield


def say(text: str) -> None:
    """Print on stderr while a loop is, or is about to be, running. It never waits for the terminal."""
    _console.post(lambda: click.echo(text, err=True))


def starting_cells(path: Path, frame_shape: tuple[int, int] | None, plane: int | None) -> CellSet:
    """A file with one plane serves for any. From one with several, `plane` is taken."""
    try:
        return load_cells(path, frame_shape=frame_shape)
    except ValueError as error:
        if plane is None or "plane=" not in str(error):
            raise
    return load_cells(path, frame_shape=frame_shape, plane=plane)


def _given(**values: object) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def _open(settings: OutputSettings) -> Output:
    try:
        return open_output(**_given(**vars(settings)))
    except TimeoutError as error:
        if settings.device is not None:
            raise
        others = ", ".join(device for device in DEVICES if device not in ("oasis", "byte"))
        raise TimeoutError(
            f"{error}. If it is a plain trigger box or a pty, which takes one byte and never answers, "
            f"add --device byte. The other devices are {others}."
        ) from error


class _Watch:
    """What a command wants to know of the frames so far."""

    spikes = cells = 0
    has_failed = False

    def frame(self, report: FrameReport) -> None:
        self.spikes += int(np.count_nonzero(report.result.fired))
        self.cells = len(report.result.cell_ids)
        self.has_failed |= report.handling == "failed"

    def start(self, run: RunStart) -> None: ...

    def notice(self, notice: Notice) -> None: ...

    def close(self) -> None: ...


class _TerminalHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        kind = "Fault" if record.levelno >= logging.ERROR else "Warning"
        try:
            tqdm.write(f"{kind}: {record.getMessage()}", file=sys.stderr)  # above any progress bar
        except OSError:
            self.handleError(record)


@contextmanager
def _log_to_terminal() -> Iterator[None]:
    logger, handler = logging.getLogger("oasis_rt"), _TerminalHandler(logging.WARNING)
    logger.addHandler(handler)
    try:
        yield
    finally:
        _console.flush(None)  # the loop is closed, so the terminal may take its time
        logger.removeHandler(handler)
