"""Options that several commands share, so that each is spelt and explained once."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

from oasis_rt.firmware_io import DEVICES

Command = TypeVar("Command", bound=Callable[..., Any])

DEFAULT_FOLDER = Path("oasis-rt-results")

_POSITIVE = click.FloatRange(min=0, min_open=True)
_INDEX = click.IntRange(min=0)


class _Size(click.ParamType):
    """One length, or two as in 12x5. A comma could be a decimal mark, so it parts nothing."""

    name = "size"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        parts: list[Any] = re.split("[xX]", str(value))
        if len(parts) > 2 or "," in str(value):
            self.fail(
                f"{value!r} is neither a number, such as 12.5, nor rows x columns, such as 12x5", param, ctx
            )
        lengths = tuple(_POSITIVE.convert(part, param, ctx) for part in parts)
        return lengths if len(lengths) == 2 else lengths[0]


def _together(*options: Callable[[Any], Any]) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


# The fields of `MovieArguments`.
movie_options = _together(
    click.argument("movie", nargs=-1, required=True, type=click.Path(path_type=Path)),
    click.option("--channel", type=_INDEX, metavar="N", help="Of the movie's channels, from 0."),
    click.option("--plane", type=_INDEX, metavar="N", help="Of the movie's planes, from 0."),
    click.option("--dataset", metavar="NAME", help="One of several arrays, series or positions."),
    click.option("--axes", metavar="LETTERS", help="Of an array, if not TYX: such as YXT or TZCYX."),
)

polarity_option = click.option(
    "--polarity",
    type=click.Choice(["positive", "negative"]),
    help="Negative if activity lowers the signal.  [default: positive]",
)

dark_level_option = click.option(
    "--dark-level",
    type=float,
    metavar="VALUE",
    help="What a pixel reads without light, for dF/F.  [default: found from the noise]",
)

imaging_options = _together(
    click.option(
        "--frame-rate", type=_POSITIVE, metavar="HZ", help="Of one plane, if the source does not say."
    ),
    click.option(
        "--cell-diameter",
        type=_Size(),
        metavar="PIXELS",
        help="Of a typical cell body; as rows x columns, such as 12x5, if pixels are not square.  "
        "[default: estimated, if there is a movie]",
    ),
    click.option(
        "--pixel-size", type=_Size(), metavar="UM", help="For scale bars, if the source does not say."
    ),
    polarity_option,
    dark_level_option,
    click.option("--no-motion-correction", is_flag=True, help="For frames that are already aligned."),
)

kinetics_options = _together(
    click.option("--indicator", metavar="NAME", help="Take the kinetics from a name, such as GCaMP6f."),
    click.option("--decay-time", type=_POSITIVE, metavar="SECONDS", help="[default: fitted to each trace]"),
    click.option("--rise-time", type=click.FloatRange(min=0), metavar="SECONDS", help="With --decay-time."),
)

monitor_options = _together(
    click.option("--monitor", is_flag=True, help="Serve a live page, with a Disarm button."),
    click.option("--monitor-port", type=int, metavar="N", help="Its port.  [default: any free one]"),
    click.option("--monitor-arming", is_flag=True, help="Give that page an Arm button too."),
)

# With `imaging_options`, these are the fields of `LoopOptions`.
loop_options = _together(
    click.option(
        "--cells",
        type=click.Path(exists=True, path_type=Path),
        help="Start from these: a survey, a record, or another tool's ROIs.",
    ),
    click.option("--frozen", is_flag=True, help="Follow only the starting cells, and find no others."),
    click.option(
        "--trigger",
        type=click.Choice(["kalman", "oasis"]),
        help="What decides that a cell has fired.  [default: kalman]",
    ),
    click.option(
        "--lag", type=_INDEX, metavar="FRAMES", help="Of OASIS's estimate.  [default: about 0.17 s]"
    ),
    kinetics_options,
    click.option(
        "--threads",
        type=click.IntRange(min=1),
        metavar="N",
        help="1 leaves the second core to other work.  [default: 2]",
    ),
    click.option("--parallel", is_flag=True, help="Give each plane of a volume a thread of its own."),
    click.option(
        "--experiment",
        type=click.Path(exists=True, dir_okay=False, path_type=Path),
        help="A TOML file of rules, limits and settings. Options win over it.",
    ),
    click.option("--ttl", metavar="PORT", help="Send real pulses on this serial port."),
    click.option(
        "--device",
        type=click.Choice(DEVICES),
        metavar="NAME",
        help=f"What is on the port: {', '.join(DEVICES)}. A plain trigger box is byte.  "
        "[default: oasis, our Arduino firmware]",
    ),
    click.option("--dry-run", is_flag=True, help="Open no port, even if the experiment file names one."),
    monitor_options,
)

result_options = _together(
    click.option(
        "--out",
        type=click.Path(file_okay=False, path_type=Path),
        help=f"The folder for the record and the report.  [default: {DEFAULT_FOLDER}]",
    ),
    click.option("--overwrite", is_flag=True, help="Replace the results that the folder holds."),
    click.option("--json", "as_json", is_flag=True, help="Print the summary as one JSON object."),
)
