"""Follows a page of the manual from top to bottom, in the current folder: python -m support.reader PAGE

Python blocks share their names, and begin with those of `given_names`. A TOML block is saved as
experiment.toml and loaded. Shell blocks run their `oasis-rt` commands. The port COM3 and ScanImage are
stand-ins, and the files are those of tests/docs/conftest.py.
"""

import os
import shlex
import sys
import threading
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
import tifffile

import oasis_rt as rt
from oasis_rt import firmware_io
from oasis_rt.cli.main import main
from oasis_rt.hooks.scanimage import Server
from oasis_rt.loop.experiment import load_experiment
from support.bridge import Sender
from support.far_end import FarEnd
from support.lsl import loopback_only
from support.manual import blocks
from support.ttl_devices import PATIENT, PulsePal

RATE = 30
SHOWN_ONLY = {"text", "ini", "matlab"}
INSTALLING = {"python3", "source", "pip"}  # .ci/packages tries those
ADDED_OPTIONS = {"demo": ["--seconds", "6"], "serve": ["--once"]}
HOW_TO_EXCUSE = "if it cannot run, put <!-- not run: REASON --> on the line before its block"


def given_names():
    """What the pages take to come from their reader's own apparatus."""
    movie = tifffile.imread("movie.tif")
    times = np.arange(len(movie)) / RATE
    seconds, nodes, values = np.loadtxt("sites.csv", delimiter=",", skiprows=1).T
    frames, nodes = np.round(seconds * 50).astype(int), nodes.astype(int)
    return {
        "camera": list(zip(movie, times.tolist(), strict=True)),
        "wheel_times": times,
        "wheel_speed": 10 * np.load("traces.npy")[0],
        "frames": frames,
        "nodes": nodes,
        "values": values,
        "microscope": [(nodes[frames == frame], values[frames == frame]) for frame in np.unique(frames)],
    }


@contextmanager
def stand_in_for_ports():
    """No example may reach a real port. A Pulse Pal times its own pulses, so a busy machine is no fault."""
    really_open = firmware_io.open_output

    def open_output(port, device="oasis", **settings):
        if port == "loop://":
            return really_open(port, device, **settings)
        assert port == "COM3", "the manual's port is COM3"
        assert device in firmware_io.DEVICES
        return really_open(far.port, "pulse-pal", **settings | {"timeout": PATIENT})

    with FarEnd(answer=PulsePal()) as far, mock.patch.object(firmware_io, "open_output", open_output):
        yield


@contextmanager
def stand_in_for_scanimage():
    """A server takes any free port of loopback, and is sent one Grab."""
    really_listen = Server.__init__

    def grab(port):
        with Sender(port) as sender:
            sender.play(tifffile.imread("movie.tif"), rate=RATE)

    def listen(server, **settings):
        really_listen(server, **settings | {"host": "127.0.0.1", "port": 0})
        threading.Thread(target=grab, args=(server.port,), daemon=True).start()

    with mock.patch.object(Server, "__init__", listen):
        yield


@contextmanager
def without_faults():
    """A loop reports its faults, and does not raise them."""
    really_start, loops = rt.ClosedLoop.__init__, []

    def start(loop, *arguments, **settings):
        really_start(loop, *arguments, **settings)
        loops.append(loop)

    with mock.patch.object(rt.ClosedLoop, "__init__", start):
        yield
    faults = [notice.message for loop in loops for notice in loop.notices if notice.kind == "fault"]
    assert not faults, faults


def run_command(line):
    program, *arguments = shlex.split(line, comments=True) or [None]
    if program is None or program in INSTALLING:
        return
    assert Path(program).name == "oasis-rt", f"{line!r} is no command of ours: {HOW_TO_EXCUSE}"
    print("$", line, flush=True)
    status = main([*arguments, *ADDED_OPTIONS.get(arguments[0], [])], standalone_mode=False)
    assert not status, f"{line!r} ended with status {status}"


def follow(page):
    names = given_names()
    for block in blocks(page):
        if block.excused or block.language in SHOWN_ONLY:
            continue
        print(f"{page}:{block.line}", flush=True)
        if block.language == "python":
            exec(compile("\n" * (block.line - 1) + block.code, page, "exec"), names)
        elif block.language == "toml":
            Path("experiment.toml").write_text(block.code, "utf-8")
            load_experiment("experiment.toml")
        else:
            assert block.language == "sh", f"name the block's language, or {HOW_TO_EXCUSE}"
            for line in block.code.replace("\\\n", " ").splitlines():
                run_command(line)


if __name__ == "__main__":
    os.environ.update(loopback_only(Path.cwd()))
    with stand_in_for_ports(), stand_in_for_scanimage(), without_faults():
        follow(Path(sys.argv[1]))
