"""Marks and switches over the ScanImage bridge, and stops that come from elsewhere."""

import threading
import time
from types import SimpleNamespace

from oasis_rt.hooks.scanimage import Server
from support.bridge import ARM, HELLO, OFF, ON, STOP, Sender, frame, mark, message, serving, start, switch
from support.far_end import wait_for
from support.hooked import Watched, noise

(PIXELS,) = noise(1)


def outcomes(watched):
    return [report.triggers[0].outcome for report in watched.reports]


def marks_of(loop):
    marks = []
    loop.attach(SimpleNamespace(start=id, frame=id, notice=id, close=list, marked=marks.append))
    return marks


def test_marks_keep_their_place_among_frames_that_wait_even_before_the_loop_exists():
    watched = Watched()
    marks = marks_of(watched.loop)
    with watched.loop as loop, Server(port=0) as server, Sender(server.port, greet=False) as sender:
        sender.send(message(HELLO, clock=0))
        frames = [frame(PIXELS, number, clock=0) for number in range(3)]  # a clock that tells of no delay
        for data in (
            mark("first", clock=0),
            start(clock=0),
            *frames[:2],
            mark("récompense", 2.5, 0),
            frames[2],
        ):
            sender.send(data)
            time.sleep(0.02)
        sender.send(switch(OFF, "spike"), message(STOP))
        server.run(loop, once=True)
    assert [(each.name, each.frame) for each in marks] == [("first", 0), ("récompense", 2)]
    assert marks[1].value == 2.5
    assert outcomes(watched) == ["switched off"] * 3


def test_switching_off_overtakes_the_frames_that_wait():
    go_on = threading.Event()
    with (
        serving(meddle=lambda count, _: count == 2 and go_on.wait(30)) as watched,
        Sender(watched.port) as sender,
    ):
        sender.play([PIXELS] * 3, stop=False)
        wait_for(lambda: len(watched.frames[0]) == 2)
        sender.send(switch(OFF, "spike"))
        go_on.set()
        wait_for(lambda: len(watched.reports) == 3)
        sender.send(switch(ON, "spike"), frame(PIXELS, 3))
        wait_for(lambda: len(watched.reports) == 4)
    assert outcomes(watched) == ["sent", "switched off", "switched off", "sent"]


def test_a_mistyped_rule_is_a_warning_for_on_and_a_fault_for_off():
    with serving() as watched, Sender(watched.port) as sender:
        sender.play([PIXELS], stop=False)
        wait_for(lambda: watched.reports)
        sender.send(switch(ON, "spkie"))
        assert watched.loop.armed and "no rule named 'spkie'" in watched.warnings
        sender.send(switch(OFF, "spkie"))
        assert not watched.loop.armed and "could not switch a rule off" in watched.loop.fault


def test_a_stop_from_elsewhere_cancels_an_arm_that_still_waits():
    watched = Watched()
    with watched.loop as loop, Server(port=0) as server, Sender(server.port) as sender:
        sender.send(message(ARM), start(), frame(PIXELS, 0))
        loop.disarm("asked for on the monitor")
        time.sleep(0.02)
        sender.send(message(ARM), frame(PIXELS, 1), message(STOP))
        server.run(loop, once=True)
    assert outcomes(watched) == ["disarmed", "sent"]
    assert "disarmed from elsewhere" in watched.warnings
