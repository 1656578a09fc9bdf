"""The sending end of the ScanImage bridge: Octave with the real .m files, and a sender of raw bytes."""

import os
import re
import shutil
import socket
import struct
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from pathlib import Path

from oasis_rt.hooks.scanimage import Server, matlab_path
from support import needs
from support.hooked import Watched

HELLO, START, FRAME, STOP, NOTE, ARM, DISARM, MARK, ON, OFF = range(1, 11)
TAKEN, REFUSED, GOODBYE = 128, 129, 130


def message(kind, payload=b"", *, version=1, length=None, clock=None):
    """Written from the tables of docs/reference/protocols.md, and not with the server's code."""
    clock = time.perf_counter() if clock is None else clock
    length = len(payload) if length is None else length
    return struct.pack("<4sHHId", b"OART", version, kind, length, clock) + payload


def start(rate=30.0, planes=1, mode=0, clock=None):
    return message(START, struct.pack("<IId", mode, planes, rate), clock=clock)


def frame(pixels, number, *, plane=0, shape=None, code=None, timestamp=float("nan"), age=0.0, clock=None):
    code = code or {"int16": 1, "uint16": 2, "float32": 3}[pixels.dtype.name]
    fields = struct.pack("<5I2d", plane, number, *(shape or pixels.shape), code, timestamp, age)
    return message(FRAME, fields + pixels.tobytes(), clock=clock)


def mark(name, value=float("nan"), clock=None):
    return message(MARK, struct.pack("<d", value) + name.encode(), version=2, clock=clock)


def switch(kind, rule):
    return message(kind, rule.encode(), version=2)


class Sender:
    def __init__(self, port, *, greet=True):
        self.socket = socket.create_connection(("127.0.0.1", port), timeout=30)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._replies = self.socket.makefile("rb")
        if greet:
            self.send(message(HELLO))

    def reply(self):
        magic, version, kind, length, _ = struct.unpack("<4sHHId", self._replies.read(20))
        assert (magic, version) == (b"OART", 1)
        return kind, self._replies.read(length).decode()

    def ask(self, data):
        self.socket.sendall(data)
        return self.reply()

    def send(self, *messages):
        for data in messages:
            assert self.ask(data) == (TAKEN, "")

    def play(self, movie, *, rate=30.0, planes=1, mode=0, stop=True):
        self.send(start(rate, planes, mode))
        for count, pixels in enumerate(movie):
            self.send(frame(pixels, count // planes, plane=count % planes))
        if stop:
            self.send(message(STOP))

    def close(self):
        self._replies.close()
        self.socket.close()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.close()


@contextmanager
def serving(*, port=0, token=None, focus=False, **watch):
    """A `Watched` loop, with its `server` running on another thread."""
    watched = Watched(**watch)
    with watched.loop as loop, Server(port=port, token=token, focus=focus) as server:
        watched.server, watched.port = server, server.port
        thread = threading.Thread(target=server.run, args=(loop,))
        thread.start()
        try:
            yield watched
        finally:
            server.close()
            thread.join()


@contextmanager
def serve_command(*arguments, port=0, stdin=subprocess.DEVNULL):
    """`oasis-rt serve` in a process, once it listens on its `port`."""
    command = [sys.executable, "-c", "from oasis_rt.cli.main import main; main()", "serve"]
    command += map(str, ["--port", port, "--cell-diameter", 12, "--json", *arguments])
    environment = {name: value for name, value in os.environ.items() if name != "OASIS_RT_TOKEN"}
    pipes = {"stdin": stdin, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, env=environment, text=True, **pipes) as process:
        try:
            process.banner = ""
            while not (found := re.search(r"Listening .* port (\d+)", process.banner)):
                line = process.stderr.readline()
                assert line, process.banner
                process.banner += line
            process.port = int(found[1])
            yield process
        finally:
            process.kill()


class Octave:
    """`octave(code)` returns what the code printed, warnings included, and fails if it raised."""

    def __init__(self):
        environment = {name: value for name, value in os.environ.items() if name != "OASIS_RT_TOKEN"}
        if java := shutil.which("java"):
            environment.setdefault("JAVA_HOME", str(Path(java).resolve().parents[1]))
        self._process = subprocess.Popen(
            [needs.program("octave-cli"), "--norc", "--quiet", "--no-history"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env=environment,
            text=True,
        )
        if not self.numbers("numel(pkg('list', 'instrument-control'))")[0]:
            self.close()
            needs.missing("needs Octave's package instrument-control")
        self(
            "pkg load instrument-control; warning('off', 'backtrace')"
        )  # first, so that our `write` shadows its
        self(f"addpath('{matlab_path()}', '{Path(__file__).parent / 'matlab'}')")

    def __call__(self, code):
        self._process.stdin.write(
            f"try, {code}; catch failure, disp(['RAISED ', failure.message]); end\n"
            "disp('DONE'); fflush(stdout);\n"
        )
        self._process.stdin.flush()
        printed = ""
        while (line := self._process.stdout.readline()) != "DONE\n":
            assert line, f"Octave has ended: {printed}"
            printed += line
        if "RAISED" in printed:
            raise RuntimeError(printed)
        return printed

    def numbers(self, expression):
        return [float(word) for word in self(f"printf('%.17g\\n', {expression})").split()]

    def microscope(self, movie, path, *, version="2020", rate=30):
        """Make `hSI`, which shows `movie`, and forget the user function's state."""
        movie.astype("<i2").tofile(path)
        _, rows, columns = movie.shape
        self(f"clear oasis_rt_scanimage; hSI = StandIn('{version}', '{path}', {rows}, {columns}, {rate})")

    def during_write(self, code, *, number=1):
        """Have `code` run, as MATLAB would run a callback, inside the write of that number from now."""
        self(f'global callbacks; callbacks = cell(1, {number}); callbacks{{end}} = "{code}"')

    def close(self):
        self._process.kill()
        self._process.communicate()
