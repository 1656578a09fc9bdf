"""The bridge's server, with a sender of raw bytes on loopback."""

import socket
import threading
import time
from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from oasis_rt.hooks import _listener
from oasis_rt.hooks.scanimage import Scan, Server
from support import bridge
from support.bridge import FRAME, GOODBYE, HELLO, NOTE, REFUSED, Sender, frame, message, serving, start
from support.far_end import wait_for
from support.hooked import Watched, noise

MOVIE = noise(6)
PIXELS = MOVIE[0]


def sent(watched):
    return [any(trigger.sent for trigger in report.triggers) for report in watched.reports]


@pytest.mark.parametrize("dtype", [np.int16, np.uint16, np.float32])
def test_frames_arrive_exact_however_the_stream_is_cut(dtype):
    movie = noise(6, dtype=dtype)
    stream = message(HELLO) + start() + b"".join(frame(pixels, n) for n, pixels in enumerate(movie))
    cuts = [0, 1, 7, *sorted(np.random.default_rng(1).integers(8, len(stream), 30)), len(stream)]
    with serving() as watched, Sender(watched.port, greet=False) as sender:
        for begin, end in pairwise(cuts):
            sender.socket.sendall(stream[begin:end])
            time.sleep(0.001)
        wait_for(lambda: len(watched.reports) == 6)
    assert_array_equal(watched.frames[0], movie, strict=True)


@pytest.fixture(scope="module")
def shared():
    with serving() as watched:
        yield watched


BAD = {
    "not a message of": b"GET ",
    "version 3 of the protocol, the server 2: update oasis_rt": message(FRAME, version=3),
    "no message of kind 8 in version 1": message(8, bytes(9)),
    "MARK message holds 9 to 1032 bytes": message(8, bytes(8), version=2),
    "no message of kind 99": message(99),
    "not 4294967295": message(FRAME, length=2**32 - 1),  # and the payload never comes
    "NOTE message holds 0 to 1024 bytes": message(NOTE, length=1025),
    "STOP message holds 0 to 0": message(bridge.STOP, b"x"),
    "clock is not a finite": message(bridge.STOP, clock=np.nan),
    "HELLO was sent twice": message(HELLO),
    "no mode 7": start(mode=7),
    "planes, not 0": start(planes=0),
    "Hz, not nan": start(rate=np.nan),
    "Hz, not 0": start(rate=0),
    "of plane 1": frame(PIXELS, 0, plane=1),
    "no pixel type 9": frame(PIXELS, 0, code=9),
    "not 65536 x 65536": frame(PIXELS, 0, shape=(2**16, 2**16)),
    "not 0 x 40": frame(PIXELS[:0], 0),
    "are not 24 x 41 pixels": frame(PIXELS, 0, shape=(24, 41)),
    "age -1": frame(PIXELS, 0, age=-1),
    "timestamp inf": frame(PIXELS, 0, timestamp=np.inf),
}


@pytest.mark.parametrize("cause", BAD)
def test_a_bad_message_is_refused_with_its_cause_and_the_server_goes_on(shared, cause):
    before = len(shared.reports)
    with Sender(shared.port) as sender:
        sender.send(start())
        kind, text = sender.ask(BAD[cause])
        assert kind == REFUSED and cause in text
        assert sender.socket.recv(1) == b""
    with Sender(shared.port) as sender:
        sender.play(MOVIE[:1])
    wait_for(lambda: len(shared.reports) == before + 1)
    assert cause in shared.warnings and shared.loop.armed


def test_messages_out_of_order_are_refused(shared):
    with Sender(shared.port, greet=False) as sender:
        assert sender.ask(start()) == (REFUSED, "the first message must be HELLO")
    with Sender(shared.port) as sender:
        sender.send(start(), message(bridge.STOP))
        assert sender.ask(frame(PIXELS, 0)) == (REFUSED, "a FRAME must follow a START")


@pytest.mark.filterwarnings("error::pytest.PytestUnhandledThreadExceptionWarning")
def test_no_damaged_header_ends_the_server():
    rng = np.random.default_rng(2)
    with serving() as watched:
        for _ in range(60):
            stream = bytearray(start() + frame(PIXELS, 0, timestamp=1.0) + frame(PIXELS, 1, timestamp=1.1))
            stream[rng.integers(92)] = rng.integers(256)
            with Sender(watched.port) as sender:
                sender.socket.sendall(stream)
                sender.socket.shutdown(socket.SHUT_WR)
                while sender.reply()[0] == bridge.TAKEN:
                    pass
        with Sender(watched.port) as sender:
            sender.send(message(NOTE, b"still\x1b\nthere\xff"))
            wait_for(lambda: "ScanImage: still  there\ufffd" in watched.warnings)
    assert watched.loop.fault is None


def test_silent_and_half_sent_connections_are_closed_but_an_idle_sender_is_kept(monkeypatch):
    with serving() as watched, Sender(watched.port) as sender:
        monkeypatch.setattr(_listener, "PATIENCE", 0.3)
        with Sender(watched.port, greet=False) as silent:
            assert silent.reply()[0] == GOODBYE
        assert watched.warnings == ""
        sender.send(start())
        assert sender.ask(frame(PIXELS, 0)[:-1])[0] == GOODBYE
        wait_for(lambda: "was lost during an acquisition" in watched.warnings)
    assert not watched.reports and "all_low" in watched.output.calls[:-2]


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "192.0.2.1"])
def test_any_address_but_loopback_needs_a_token(host, monkeypatch):
    """No such address is really opened: the server gets a loopback socket in its place."""
    asked, create = [], socket.create_server

    def on_loopback(address, family):
        asked.append(address)
        return create(("127.0.0.1", 0))

    monkeypatch.setattr(socket, "create_server", on_loopback)
    for token in (None, ""):
        with pytest.raises(ValueError, match="token"):
            Server(host=host, token=token)
    assert not asked
    with Server(host=host, port=5, token="sesame") as server:
        for token, answer in [(b"", REFUSED), (b"sesam", REFUSED), (b"sesame", bridge.TAKEN)]:
            with Sender(server.port, greet=False) as sender:
                assert sender.ask(message(HELLO, token))[0] == answer
    assert asked == [(host, 5)]


def test_it_binds_to_loopback_and_says_what_is_wrong_with_an_address():
    with Server(port=0) as server:
        assert server.host == "127.0.0.1"
        with pytest.raises(OSError, match=f"cannot listen on port {server.port}"):
            Server(host="localhost", port=server.port)
    for host in ("", "rig"):
        with pytest.raises(ValueError, match="must be an IP address"):
            Server(host=host, port=0)


def test_only_a_sender_with_the_token_takes_the_place_of_another():
    hello = message(HELLO, b"sesame")
    with serving(token="sesame") as watched, Sender(watched.port, greet=False) as first:
        first.send(hello, start(), frame(PIXELS, 0))
        with Sender(watched.port, greet=False) as second:
            assert second.ask(message(HELLO))[0] == REFUSED
        first.send(frame(PIXELS, 1))
        with Sender(watched.port, greet=False) as third:
            third.send(hello, start(), frame(PIXELS, 9))
            assert first.reply() == (REFUSED, "another sender has connected in its place")
            wait_for(lambda: len(watched.reports) == 3)
    assert [(r.acquisition, r.dropped_before) for r in watched.reports] == [(0, 0), (0, 0), (1, 0)]


def test_the_time_that_a_frame_was_on_its_way_counts_towards_its_age():
    with serving() as watched, Sender(watched.port, greet=False) as sender:
        sender.send(message(HELLO, clock=0.0), start(clock=0.001))
        written = frame(PIXELS, 0, age=1.0, clock=0.002)
        time.sleep(0.3)
        sender.send(written)
        wait_for(lambda: watched.reports)
    assert 1.25 < watched.reports[0].age < 30


def test_a_stalled_analysis_holds_up_no_sender_and_its_backlog_fires_nothing():
    go_on = threading.Event()
    with serving(deadline=0.3, meddle=lambda *_: go_on.wait(30)) as watched, Sender(watched.port) as sender:
        sender.play(noise(40), stop=False)
        time.sleep(0.4)
        go_on.set()
        wait_for(lambda: len(watched.reports) == 40)
        assert not any(sent(watched))
        numbers = iter(range(40, 10**6))
        wait_for(lambda: sender.send(frame(PIXELS, next(numbers))) or any(sent(watched)))


def test_the_inbox_is_bounded(monkeypatch):
    monkeypatch.setattr(_listener, "INBOX_BYTES", 3 * PIXELS.nbytes)
    watched = Watched()
    with watched.loop as loop, Server(port=0) as server, Sender(server.port) as sender:
        sender.socket.sendall(start() + b"".join(map(frame, MOVIE, range(6))) + message(bridge.STOP))
        time.sleep(0.3)
        assert len(sender.socket.recv(1000, socket.MSG_PEEK)) <= 3 * 20
        server.run(loop, once=True)
    assert_array_equal(watched.frames[0], MOVIE)


def test_an_acquisition_that_does_not_fit_is_passed_over_without_a_fault():
    with serving() as watched, Sender(watched.port) as sender:
        sender.play(MOVIE[:1])
        sender.play(noise(2, (8, 8)))
        sender.play(MOVIE, planes=2)
        sender.play(MOVIE[1:2], rate=15)
        wait_for(lambda: len(watched.reports) == 2)
        assert watched.loop.armed
    assert_array_equal(watched.frames[0], MOVIE[:2])
    assert all(text in watched.warnings for text in ("shape (8, 8)", "of 2 planes", "runs at 15 Hz"))


def test_waiting_for_the_scan_loses_neither_its_first_frame_nor_a_disarm():
    watched = Watched(planes=2)
    with watched.loop as loop, Server(port=0) as server, Sender(server.port) as sender:
        assert server.wait_for_scan(until=lambda: True) is None
        sender.send(message(bridge.DISARM))
        sender.play(noise(2, (8, 8)), mode=1)
        sender.play(MOVIE, rate=7.5, planes=2)
        assert server.wait_for_scan() == Scan(frame_rate=7.5, planes=2, frame_shape=(24, 40))
        server.run(loop, once=True)
    assert_array_equal(watched.frames, [MOVIE[0::2], MOVIE[1::2]])
    assert not any(sent(watched))


def stuck_on_second_frame(go_on):
    return serving(meddle=lambda count, _: count == 2 and go_on.wait(30))


@pytest.mark.parametrize("inbox_bytes", [2**27, 0], ids=["room", "full"])
def test_a_disarm_overtakes_frames_and_an_earlier_arm_and_is_answered_once_done(inbox_bytes, monkeypatch):
    go_on = threading.Event()
    with stuck_on_second_frame(go_on) as watched, Sender(watched.port) as sender:
        sender.play(MOVIE[:2], stop=False)
        wait_for(lambda: len(watched.frames[0]) == 2)
        monkeypatch.setattr(_listener, "INBOX_BYTES", inbox_bytes)
        queued = [frame(PIXELS, 2), message(bridge.ARM), frame(PIXELS, 3), message(bridge.DISARM)]
        sender.socket.sendall(b"".join(queued))
        assert [sender.reply()[0] for _ in queued] == [bridge.TAKEN] * 4
        assert not watched.loop.armed and watched.output.calls == ["send", "all_low"]
        go_on.set()
        sender.send(message(bridge.ARM), frame(PIXELS, 4))
        wait_for(lambda: len(watched.reports) == 5)
    assert sent(watched) == [True, False, False, False, True]


@pytest.mark.parametrize("lost", [False, True])
def test_an_abort_or_a_lost_connection_ends_trains_while_a_frame_is_stuck(lost):
    go_on = threading.Event()
    with stuck_on_second_frame(go_on) as watched, Sender(watched.port) as sender:
        sender.play(MOVIE[:2], stop=False)
        wait_for(lambda: len(watched.frames[0]) == 2)
        sender.close() if lost else sender.send(message(bridge.STOP))
        wait_for(lambda: watched.output.calls == ["send", "all_low"])
        assert len(watched.reports) == 1
        go_on.set()


def test_a_disarm_holds_for_frames_that_came_before_it_and_before_the_loop():
    watched = Watched()
    with watched.loop as loop, Server(port=0) as server, Sender(server.port) as sender:
        sender.send(message(bridge.ARM))
        sender.play(MOVIE)
        sender.send(message(bridge.DISARM))
        server.run(loop, once=True)
    assert sent(watched) == [False] * 6


def test_a_sender_that_never_waits_loses_frames_and_can_still_disarm(monkeypatch):
    monkeypatch.setattr(_listener, "INBOX_BYTES", 0)
    monkeypatch.setattr(_listener, "OVERFLOW_BYTES", 5 * PIXELS.nbytes)
    watched = Watched()
    with watched.loop as loop, Server(port=0) as server, Sender(server.port) as sender:
        stream = [start(), *map(frame, MOVIE, range(6)), message(bridge.STOP), message(bridge.DISARM)]
        sender.socket.sendall(b"".join(stream))
        assert {sender.reply()[0] for _ in stream} == {bridge.TAKEN}
        server.run(loop, once=True)
    assert sent(watched) == [False] * 2
