"""`oasis-rt demo`: the whole loop on a simulated movie, scored against its truth."""

from pathlib import Path
from typing import Any

import click
import numpy as np

from oasis_rt._simulation import Simulation
from oasis_rt.cli import _results
from oasis_rt.cli._options import monitor_options, result_options
from oasis_rt.cli._replay import replay
from oasis_rt.cli._session import LoopOptions, Session
from oasis_rt.files.record import Record, open_record
from oasis_rt.loop.experiment import Experiment, OutputSettings
from oasis_rt.loop.rules import OnSpike
from oasis_rt.loop.safety import LineLimits
from oasis_rt.pulse import Pulse
from oasis_rt.view.picture import save_picture

FRAME_RATE, CELL_DIAMETER, SHAPE = 30, 10, (128, 160)
SPEED = 6  # times real time
PROMPT = 0.2  # seconds after a true spike within which a trigger counts as right

# Nothing is wired to the loopback port, so its limits are loose enough for the faster playing.
EXPERIMENT = Experiment(
    output=OutputSettings(port="loop://", device="byte"),
    rules=(OnSpike(name="any spike", pulse=Pulse(width=0.001)),),
    limits=LineLimits(refractory=0, max_rate=20 * SPEED, max_overrun=60),
)


@click.command()
@click.option("--seconds", type=click.IntRange(1, 3600), default=60, show_default=True, help="Of movie.")
@click.option("--seed", type=click.IntRange(min=0), default=0, show_default=True, help="Picks another movie.")
@click.option("--realtime", is_flag=True, help="Play at the frame rate, as --monitor does too.")
@monitor_options
@result_options
def command(
    seconds: int, seed: int, realtime: bool, out: Path | None, overwrite: bool, as_json: bool, **options: Any
) -> None:
    """See the whole loop work on a simulated movie.

    The tissue moves as in a licking animal, and its cells also burst together. The loop starts from no
    cells, and sends a pulse into a loopback port for each spike. It needs no data and no hardware.
    """
    movie = Simulation(
        n_frames=seconds * FRAME_RATE,
        shape=SHAPE,
        frame_rate=FRAME_RATE,
        cell_diameter=CELL_DIAMETER,
        spike_rate=0.1,
        motion=3,
        jolts=2,
        depth=0.1,
        burst_rate=0.1,
        seed=seed,
    )
    chosen = LoopOptions(**options)
    speed = 1 if realtime or chosen.wanted_monitor_port is not None else SPEED
    pace = "in real time" if speed == 1 else f"at {speed} times its speed"
    click.echo(f"Playing {seconds} s of a simulated movie with {len(movie.cells)} cells {pace}.", err=True)

    results = _results.Results.choose("demo", out, overwrite=overwrite, numbered=True)
    session = Session(EXPERIMENT, results, chosen, keys=False)
    with session.running(
        EXPERIMENT.pipelines(frame_rate=FRAME_RATE, cell_diameter=CELL_DIAMETER), replay=True
    ):
        replay(session, {0: movie}, speed=speed)

    record = open_record(results.record)
    facts = session.facts() | _score(record, movie)
    facts |= {"picture": _picture(results, record, movie), "report": results.write_report()}
    if as_json:
        _results.echo_json(facts)
    else:
        _echo(session, facts)
    session.conclude()


def _score(record: Record, movie: Simulation) -> dict[str, Any]:
    """A trigger is right if a cell that caused it is a true one that has just spiked."""
    true_id = {found: true for cell in record.all_cells for found, true in movie.match([cell]).items()}
    window = round(PROMPT * FRAME_RATE)
    delays = []
    for trigger in (each for each in record.triggers if each.sent):
        rows = [true_id[cell] for cell in trigger.cells if cell in true_id]
        recent = movie.spikes[rows, max(trigger.frame - window, 0) : trigger.frame + 1].sum(axis=0)
        delays += np.flatnonzero(recent[::-1])[:1].tolist()
    return {
        "true_cells": len(movie.cells),
        "matched_cells": len(movie.match(record.cells)),
        "right_triggers": len(delays),
        "median_delay_frames": float(np.median(delays)) if delays else None,
    }


def _picture(results: _results.Results, record: Record, movie: Simulation) -> Path | None:
    try:
        save_picture(results.picture, record, movie, overwrite=results.overwrite)
    except ImportError as error:
        click.echo(f"No picture was saved. {error}.", err=True)
        return None
    return results.picture


def _echo(session: Session, facts: dict[str, Any]) -> None:
    summary, matched, delay = session.loop.summary(), facts["matched_cells"], facts["median_delay_frames"]
    false = facts["cells"] - matched
    right = f"; {facts['right_triggers']} came within {PROMPT:g} s of a true spike in their cell"
    _results.echo_rows(
        {
            "Frames": _results.frames_in_words(summary),
            "Cells": f"found {matched} of the {facts['true_cells']} true ones, and {false} false",
            "Spikes": facts["spikes"],
            "Triggers": f"{facts['sent']} sent to a loopback port{right if facts['sent'] else ''}",
            "Delay": None if delay is None else f"median {delay:g} frames from a true spike to its trigger",
            "Latency": _results.timing_in_words(summary.latency),
            **{name.title(): facts[name] for name in ("picture", "record", "report")},
        }
    )
