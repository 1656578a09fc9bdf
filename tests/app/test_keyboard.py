"""Arming and disarming from a terminal: a real pseudo-terminal, and a stand-in for the Windows console."""

import json
import os
import runpy
import signal
import subprocess
import sys
from collections import deque
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest

import oasis_rt as rt
from oasis_rt.cli import _terminal
from oasis_rt.cli._keyboard import Keys
from oasis_rt.loop.safety.remote import Remote
from support import needs
from support.bridge import STOP, Sender, message, serve_command
from support.hooked import noise
from support.rig import Rig


def keys_of(loop):
    remote = Remote("a key")
    remote.connect(loop)
    return Keys(remote, id)


@contextmanager
def terminal():
    """The end to type into, and the end to read from, whose settings must be left as they were."""
    termios = needs.module("termios")
    typed, read = os.openpty()
    try:
        before = termios.tcgetattr(read)
        yield typed, read
        assert termios.tcgetattr(read) == before
    finally:
        os.close(typed)
        os.close(read)


def await_line(process, words):
    while words not in (line := process.stderr.readline()):
        assert line, f"it ended without saying {words!r}"


@pytest.mark.parametrize(
    ("before", "typed", "after"),
    [
        *((True, typed, False) for typed in ("d", "D", " ", "disarm\n", "arm \n")),
        *((False, typed, False) for typed in ("a", "arm", "\n", "a\n", "alarm\n", "disarm\n", "arms\n")),
        *((False, typed, True) for typed in ("arm\n", "ARM\r", "darm\n", "arn\x7fm\n", "x\narm\n")),
        (True, "hello\n", True),
    ],
)
def test_one_key_disarms_and_only_the_word_arms(before, typed, after):
    keys = keys_of(loop := Rig(armed=before).loop)
    for key in typed:
        keys.press(key)
    assert loop.armed == after


def test_on_windows_a_function_key_is_not_taken_for_a_letter(monkeypatch):
    waiting = deque("a\x00Dr\xe0Km\r")  # F10 and the left arrow among the letters
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "msvcrt", SimpleNamespace(kbhit=waiting.__len__, getwch=waiting.popleft))
        patch.setattr(sys, "platform", "win32")
        console = runpy.run_path(_terminal.__file__)["Terminal"]()
    assert "".join(console.read() for _ in range(8)) == "arm\r"


def test_run_is_armed_and_disarmed_from_its_terminal(tmp_path):
    np.save(tmp_path / "movie.npy", noise(600))
    (tmp_path / "e.toml").write_text("[safety]\narmed = false")
    command = [
        sys.executable,
        "-c",
        "from oasis_rt.cli.main import main; main()",
        "run",
        "movie.npy",
        "--json",
    ]
    command += ["--frame-rate", "2", "--cell-diameter", "10", "--realtime", "--experiment", "e.toml"]
    command += ["--ttl", "loop://", "--device", "byte"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with terminal() as (typed, read), subprocess.Popen(command, cwd=tmp_path, stdin=read, **pipes) as process:
        try:
            await_line(process, "No pulse is sent until")
            os.write(typed, b"ar\x1b[Dm\n")  # the left arrow is no D
            await_line(process, "The loop is armed")
            os.write(typed, b" ")
            await_line(process, "has confirmed")
        finally:
            process.send_signal(signal.SIGTERM)
        record = rt.open_record(tmp_path / json.loads(process.communicate()[0])["record"])
    states = [notice.message for notice in record.notices if notice.kind.endswith("armed")]
    assert states == ["Armed.", "Disarmed: asked for on the keyboard."]


def test_a_key_before_the_first_frame_makes_serve_start_disarmed(tmp_path):
    options = "--out", tmp_path, "--once", "--ttl", "loop://", "--device", "byte"
    with terminal() as (typed, read), serve_command(*options, stdin=read) as server:
        os.write(typed, b"d")
        await_line(server, "It will start disarmed")
        with Sender(server.port) as sender:
            sender.play(noise(3), stop=False)
            sender.send(message(STOP))
            server.communicate(timeout=120)
    assert rt.open_record(tmp_path / "serve.db").frames["armed"].tolist() == [False] * 3


def test_in_the_background_the_terminal_is_left_alone():
    """Touching it from there would suspend the job, which the leader of its session would see."""
    script = """if True:
        import fcntl, os, sys, termios, time
        fcntl.ioctl(0, termios.TIOCSCTTY, 0)
        if job := os.fork():
            status = os.waitpid(job, os.WUNTRACED)[1]
            if os.WIFSTOPPED(status):
                os.kill(job, 9)
            sys.exit(status != 0)
        os.setpgid(0, 0)
        from oasis_rt.cli._terminal import Terminal
        terminal = Terminal()
        assert terminal.read() == ""
        terminal.close()
    """
    with terminal() as (typed, read):
        os.write(typed, b"meant for the shell\n")
        subprocess.run([sys.executable, "-c", script], stdin=read, start_new_session=True, check=True)
