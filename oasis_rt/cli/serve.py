"""`oasis-rt serve`: the whole loop on the frames that ScanImage sends."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import click

from oasis_rt.cli._options import imaging_options, loop_options, result_options
from oasis_rt.cli._results import Results
from oasis_rt.cli._session import LoopOptions, Session, say, starting_cells
from oasis_rt.events import FrameReport, Notice, RunStart
from oasis_rt.hooks.scanimage import DEFAULT_PORT, Scan, Server
from oasis_rt.loop.experiment import Experiment, PipelineSettings
from oasis_rt.loop.rules import OnSpike
from oasis_rt.pipeline import Pipeline

_ANY_RATE = 30.0  # hertz, for a rehearsal


@click.command()
@imaging_options
@click.option("--host", default="127.0.0.1", show_default=True, metavar="IP", help="Where to listen.")
@click.option(
    "--port",
    type=click.IntRange(0, 65535),
    default=DEFAULT_PORT,
    metavar="N",
    help=f"The TCP port; 0 takes any free one.  [default: {DEFAULT_PORT}]",
)
@click.option(
    "--token",
    envvar="OASIS_RT_TOKEN",
    show_envvar=True,
    help="A secret that the sender must give. Any host but loopback needs one.",
)
@click.option("--focus", is_flag=True, help="Analyse a Focus too, and not only a Grab or a Loop.")
@click.option("--once", is_flag=True, help="End when the first Grab or Loop ends.")
@loop_options
@result_options
def command(
    host: str,
    port: int,
    token: str | None,
    focus: bool,
    once: bool,
    out: Path | None,
    overwrite: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Close the loop on the frames that ScanImage sends, until Ctrl-C.

    In MATLAB, addpath the folder that `oasis-rt matlab-path` prints, and call oasis_rt_register(hSI).
    ScanImage tells the frame rate and the planes. Without --experiment, a spike in any cell of any plane
    asks for a pulse on line 0. Without --ttl or a port in the experiment file, this is a dry run.
    """
    chosen = LoopOptions(**options)
    experiment = chosen.describe()
    # Mistakes must show now, and not at the first frame.
    rehearsed = {number: _pipeline(settings, number, None) for number, settings in experiment.planes.items()}
    for advice in experiment._advice(rehearsed):
        click.echo(f"Warning: {advice}", err=True)
    results = Results.choose("serve", out, overwrite=overwrite)
    _check_writable(results.record.parent)
    session = Session(experiment, results, chosen)
    with Server(host=host, port=port, token=token, focus=focus) as server, session.opened():
        say(f"Listening for ScanImage on {server.host}, port {server.port}. Ctrl-C ends.")
        if (scan := server.wait_for_scan(until=lambda: session.stop_signal)) is None:
            say("No frame was analysed, so nothing was recorded.")
            raise click.exceptions.Exit(128 + (session.stop_signal or 0))
        say(_in_words(scan))
        if not (chosen.experiment or chosen.cells):
            session.experiment = _on_every_plane(experiment, scan)
        loop = session.start({n: _pipeline(each, n, scan) for n, each in session.experiment.planes.items()})
        loop.attach(_StateEcho())
        server.run(loop, once=once, until=lambda: session.stop_signal)
    if not server.acquiring:
        session.stop_signal = None  # between acquisitions, a signal is the usual way to end
    session.finish(as_json=as_json)


def _on_every_plane(experiment: Experiment, scan: Scan) -> Experiment:
    numbers = range(scan.planes)
    names = ["spike"] if scan.planes == 1 else [f"spike in plane {number}" for number in numbers]
    rules = [OnSpike(plane=number, name=name) for number, name in enumerate(names)]
    return dataclasses.replace(experiment, planes=dict.fromkeys(numbers, experiment.planes[0]), rules=rules)


def _pipeline(settings: PipelineSettings, plane: int, scan: Scan | None) -> Pipeline:
    """Without a scan, a rehearsal."""
    shape = None if scan is None else scan.frame_shape
    return settings.build(
        frame_rate=settings.frame_rate or (_ANY_RATE if scan is None else scan.frame_rate),
        cells=None if settings.cells is None else starting_cells(settings.cells, shape, plane),
    )


def _check_writable(folder: Path) -> None:
    nearest = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
    if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
        raise PermissionError(f"the results cannot be written in {folder}: give another --out")


def _in_words(scan: Scan) -> str:
    planes = "1 plane" if scan.planes == 1 else f"{scan.planes} planes"
    rows, columns = scan.frame_shape
    return f"ScanImage sends {planes} of {rows} x {columns} pixels at {scan.frame_rate:.4g} Hz."


class _StateEcho:
    """Prints the notices that the session does not."""

    def notice(self, notice: Notice) -> None:
        if notice.kind not in ("warning", "fault", "switched"):
            say(notice.message)

    def start(self, run: RunStart) -> None:
        if not run.armed:
            say("Disarmed. In MATLAB, oasis_rt_scanimage('arm') lets the pulses out.")

    def frame(self, report: FrameReport) -> None: ...

    def close(self) -> None: ...
