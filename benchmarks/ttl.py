"""The cost of sending a trigger, and the widths of pulses timed by the host and by our firmware.

Needs a pty; the firmware part needs what tests/support/uno.py needs.
"""

import math
import multiprocessing
import os
import random
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path

import numpy as np
import serial

from oasis_rt.firmware_io import open_output
from oasis_rt.pulse import Pulse

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from support.far_end import FarEnd, wait_for
from support.uno import Uno, build

PULSE, TRIALS, INTERVAL = Pulse(width=0.005), 150, 1 / 30


def show(label: str, seconds: list[float]) -> None:
    low, median, p99, high = 1e6 * np.percentile(seconds, [0, 50, 99, 100])
    print(f"{label:58} min {low:7.1f}  median {median:7.1f}  p99 {p99:7.1f}  max {high:7.1f} us")


def durations(call: Callable[[], object]) -> list[float]:
    times = []
    for _ in range(TRIALS):
        time.sleep(INTERVAL)
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return times


def listen(pipe: Connection) -> None:
    """A far end in a process of its own, so that it does not share the sender's GIL."""
    with FarEnd() as far:
        pipe.send(far.port)
        pipe.recv()
    pipe.send(far.arrivals)


def host_timed(label: str) -> None:
    ours, theirs = multiprocessing.Pipe()
    multiprocessing.get_context("spawn").Process(target=listen, args=(theirs,)).start()
    with open_output(ours.recv(), "byte") as output:
        show(f"send, {label}", durations(lambda: output.send({0: PULSE}, deadline=math.inf)))
        time.sleep(0.1)
    ours.send("done")
    arrivals = ours.recv()
    errors = [arrivals[k + 1][0] - moment - PULSE.width for k, (moment, byte) in enumerate(arrivals) if byte]
    show(f"width error, host-timed, {label}", errors)
    show(f"the same, as written, {label}", [pulse.width - pulse.asked for pulse in output.take_pulses()])


def spin_until(stop: threading.Event) -> None:
    while not stop.is_set():
        pass


def firmware() -> None:
    rng, wanted = random.Random(0), {line: [] for line in range(6)}
    with tempfile.TemporaryDirectory() as folder, Uno(build(Path(folder))) as uno:
        with open_output(uno.port, timeout=5) as output:
            for _ in range(3000):
                pulse = Pulse(width=rng.uniform(1e-4, 1e-3), count=rng.randint(1, 10), period=1.2e-3)
                pulses = dict.fromkeys(rng.sample(range(6), rng.randint(1, 6)), pulse)
                for line, outcome in output.send(pulses, deadline=math.inf).items():
                    wanted[line] += [pulse.width] * pulse.count * (outcome == "sent")
                time.sleep(0.002)
            wait_for(lambda: all(len(uno.pulses(line)) == len(wanted[line]) for line in wanted))
        errors = [b - a - w for k in wanted for (a, b), w in zip(uno.pulses(k), wanted[k], strict=True)]
        show(f"width error, firmware, {len(errors)} pulses", errors)
        latencies = uno.trigger_latencies()
        show(f"last command byte to edge, firmware, {len(latencies)} triggers", latencies)


def main() -> None:
    master, slave = os.openpty()
    with serial.Serial(os.ttyname(slave)) as port:
        show("a bare pyserial write, for comparison", durations(lambda: port.write(b"\1")))
    os.close(master)
    host_timed("idle interpreter")
    stop = threading.Event()
    threading.Thread(target=spin_until, args=(stop,), daemon=True).start()
    host_timed("a Python thread spinning")
    stop.set()
    firmware()


if __name__ == "__main__":
    main()
