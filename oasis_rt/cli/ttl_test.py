"""`oasis-rt ttl-test`: list serial ports, or try the TTL device on one."""

import statistics
import time

import click
from serial.tools.list_ports import comports

from oasis_rt._checks import positive
from oasis_rt.firmware_io import DEVICES, Output, open_output, sketch_path
from oasis_rt.pulse import Pulse, may_be_high

_ROUND_TRIPS = 20
_NAP = 0.02
_DEADLINE = 0.25  # seconds that a test pulse may take to start
_SETTLE = 0.1  # seconds for a pulse to end, or for word of a fault to come back


@click.command()
@click.argument("port", required=False)
@click.option("--device", type=click.Choice(DEVICES), default="oasis", show_default=True)
@click.option(
    "--line", "lines", type=int, multiple=True, default=[0], help="Repeat for several.  [default: 0]"
)
@click.option("--count", type=click.IntRange(min=0), default=5, show_default=True, help="Pulses to send.")
@click.option("--width", default=0.005, show_default=True, help="Of each pulse, in seconds.")
@click.option("--interval", default=0.5, show_default=True, help="Between pulses, in seconds.")
@click.option("--baud-rate", type=int, help="In place of the device's usual rate.")
@click.option("--timeout", default=0.5, show_default=True, help="Seconds of silence that count as a fault.")
@click.option("--sketch", is_flag=True, help="Print the path of the Arduino sketch, and stop.")
def command(
    port: str | None,
    device: str,
    lines: tuple[int, ...],
    count: int,
    width: float,
    interval: float,
    baud_rate: int | None,
    timeout: float,
    sketch: bool,
) -> None:
    """List serial ports, or send test pulses on PORT.

    The pulses are real: disconnect or shutter any laser first, or pass --count 0 to measure only the
    round trip.
    """
    if sketch:
        click.echo(sketch_path())
        return
    if port is None:
        _list_ports()
        return
    pulse = Pulse(width=width)
    if count > 1 and positive("the interval", interval) <= width:
        raise ValueError(f"the interval must be longer than the width of {width} s, not {interval}")
    with open_output(port, device, baud_rate=baud_rate, timeout=timeout) as output:
        for line in lines:
            output.check(line, pulse)
        click.echo(f"{port}: {device}, {output.n_lines} lines")
        _report_round_trip(output)
        _send_pulses(output, dict.fromkeys(lines, pulse), count, interval)
    if widths := [1000 * each.width for each in output.take_pulses() if each.width >= 0]:
        click.echo(f"Widths as written to the port: {min(widths):.2f} to {max(widths):.2f} ms")
    if output.maybe_high:
        raise OSError(f"{output.fault or 'the stop was not confirmed'}. {may_be_high(output.maybe_high)}")
    if output.fault:
        raise OSError(output.fault)


def _list_ports() -> None:
    ports = sorted(comports())
    for port in ports:
        click.echo(f"{port.device}  {port.description}  {port.hwid}")
    click.echo("To send test pulses: oasis-rt ttl-test PORT" if ports else "No serial ports found.")


def _report_round_trip(output: Output) -> None:
    times = [1000 * seconds for _ in range(_ROUND_TRIPS) if (seconds := output.round_trip()) is not None]
    if times:
        click.echo(f"Round trip: median {statistics.median(times):.2f} ms, longest {max(times):.2f} ms")
    else:
        click.echo("Round trip: this device does not answer, so only an oscilloscope can confirm its pulses")


def _send_pulses(output: Output, pulses: dict[int, Pulse], count: int, interval: float) -> None:
    for index in range(count):
        outcomes = output.send(pulses, deadline=time.perf_counter() + _DEADLINE)
        click.echo(f"Pulse {index + 1}: " + ", ".join(f"line {k} {outcomes[k]}" for k in pulses))
        is_last = index == count - 1
        _wait(output, max(pulse.width for pulse in pulses.values()) + _SETTLE if is_last else interval)
        if output.fault:
            return


def _wait(output: Output, seconds: float) -> None:
    """In short naps: a signal that comes just before a sleep is not handled until the sleep ends."""
    end = time.perf_counter() + seconds
    while not output.fault and (left := end - time.perf_counter()) > 0:
        time.sleep(min(left, _NAP))
