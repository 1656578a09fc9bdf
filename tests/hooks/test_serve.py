"""`oasis-rt serve` and `oasis-rt matlab-path`."""

import json
import signal
import socket
import time
import urllib.request
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import oasis_rt as rt
from oasis_rt.cli.main import main
from support import needs
from support.bridge import HELLO, REFUSED, STOP, Sender, frame, message, serve_command, start
from support.far_end import FarEnd, wait_for

LONG_PULSE = """
[safety]
deadline = 30
[[rule]]
kind = "spike"
pulse = { width = 9 }
"""


def finish(server):
    stdout, stderr = server.communicate(timeout=120)
    assert "Traceback" not in stderr
    return json.loads(stdout), stderr


def test_matlab_path_prints_the_folder_of_the_user_function():
    folder = Path(CliRunner().invoke(main, ["matlab-path"]).stdout.removesuffix("\n"))
    assert folder.is_absolute() and (folder / "oasis_rt_scanimage.m").is_file()


def test_each_plane_gets_a_pipeline_and_a_rule_at_the_volume_rate(tmp_path, lively):
    with serve_command("--out", tmp_path, "--once", "--monitor") as server, Sender(server.port) as sender:
        url = server.banner.split()[1]
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as response:
            assert b"Live monitor" in response.read()
        sender.send(start(rate=25, planes=2))
        for number, pixels in enumerate(lively):
            sender.send(frame(lively[number % 60], number), frame(pixels, number, plane=1))
            time.sleep(0.02)
        sender.send(message(STOP))
        printed, stderr = finish(server)
    assert server.returncode == 0 and "2 planes of 48 x 64 pixels at 25 Hz" in stderr
    quiet, active = (rt.open_record(tmp_path / "serve.db", plane=plane) for plane in range(2))
    assert (quiet.n_frames, active.n_frames, active.frame_rate) == (150, 150, 25)
    assert len(quiet.cells) == 0 < len(active.cells)
    assert [rule["name"] for rule in printed["rules"]] == ["spike in plane 0", "spike in plane 1"]
    assert printed["dry_run"] and Path(printed["report"]).exists()


@needs.posix_signals
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_during_a_pulse_leaves_the_line_low_though_no_frame_comes(tmp_path, lively, number):
    (tmp_path / "long.toml").write_text(LONG_PULSE)
    options = "--out", tmp_path, "--experiment", tmp_path / "long.toml", "--device", "byte"
    with FarEnd() as far, serve_command(*options, "--ttl", far.port) as server, Sender(server.port) as sender:
        sender.play(lively, stop=False)
        wait_for(far.rises)
        server.send_signal(number)
        printed, _ = finish(server)
    fell = next(moment for moment, byte in far.arrivals if moment > far.rises()[0] and byte == 0)
    assert fell - far.rises()[0] < 8 and far.data[-1] == 0
    assert server.returncode == 128 + number and printed["sent"] == 1
    assert rt.open_record(tmp_path / "serve.db").finished


@needs.posix_signals
def test_before_any_frame_the_lines_are_low_and_a_signal_leaves_no_file(tmp_path):
    with FarEnd() as far, serve_command("--out", tmp_path, "--ttl", far.port, "--device", "byte") as server:
        wait_for(lambda: far.data)
        server.send_signal(signal.SIGTERM)
        assert "nothing was recorded" in server.communicate(timeout=120)[1]
    assert set(far.data) == {0} and not list(tmp_path.iterdir())


@needs.posix_signals
def test_ctrl_c_between_acquisitions_is_a_normal_end(tmp_path, lively):
    labels = np.zeros((48, 64), np.uint8)
    labels[10:18, 10:18] = 7
    np.save(tmp_path / "labels.npy", labels)
    options = "--out", tmp_path, "--cells", tmp_path / "labels.npy", "--frozen", "--token", "sesame"
    with serve_command(*options) as server:
        with Sender(server.port, greet=False) as stranger:
            assert stranger.ask(message(HELLO))[0] == REFUSED
        for _ in range(2):
            with Sender(server.port, greet=False) as sender:
                sender.send(message(HELLO, b"sesame"))
                sender.play(lively[:5])
            wait_for(lambda: "stopped" in server.stderr.readline())
        server.send_signal(signal.SIGINT)
        printed, _ = finish(server)
    assert server.returncode == 0 and printed["frames"] == 10 and not printed["interrupted"]
    assert rt.open_record(tmp_path / "serve.db").cells.ids == [7]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([], "--cell-diameter"),
        (["--cell-diameter", "1"], "at least 3"),
        (["--cell-diameter", "9", "--host", "0.0.0.0"], "needs a token"),
        (["--cell-diameter", "9", "--out", "file/out"], "cannot be written"),
        (["--cell-diameter", "9", "--cells", "file"], "cannot load cells"),
        (["--cell-diameter", "9", "--ttl", "absent"], "absent"),
        (["--cell-diameter", "9", "--experiment", "file", "--ttl", "loop://", "--device", "byte"], "line 40"),
    ],
)
def test_a_mistake_is_reported_before_scanimage_is_waited_for(arguments, cause, tmp_path, monkeypatch):
    create = socket.create_server
    monkeypatch.setattr(socket, "create_server", lambda *_, **__: create(("127.0.0.1", 0)))
    monkeypatch.delenv("OASIS_RT_TOKEN", raising=False)
    monkeypatch.chdir(tmp_path)
    Path("file").write_text('[[rule]]\nkind = "spike"\nchannel = 40\n')
    result = CliRunner().invoke(main, ["serve", *arguments], catch_exceptions=False)
    assert result.exit_code == 1 and cause in result.stderr and "Listening" not in result.stderr
