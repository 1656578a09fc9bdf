"""A state machine that mistreats a closed loop, and judges it by the lines at the far end of its port."""

import contextlib
import math
import re
import time
from collections import Counter
from itertools import pairwise

from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

import oasis_rt as rt
from oasis_rt.firmware_io import open_output
from support import cable, ttl_devices
from support.far_end import FarEnd, wait_for
from support.rig import ScriptedSource, frame

# Cell k + 1 asks for these on line k. The last is too wide for its line.
PULSES = [
    rt.Pulse(width=0.002),
    rt.Pulse(width=0.01, count=25, period=0.02),
    cable.ENDLESS,
    rt.Pulse(width=0.2),
]
MISHAPS = ["lost stop", "stall", "hold", "unplug"]
RESTING, RATE = 0.03, 8
LOOSE = rt.LineLimits(refractory=0, max_duty=1)
LIMITS = {
    0: rt.LineLimits(refractory=RESTING, max_rate=RATE),
    1: LOOSE,
    2: LOOSE,
    3: rt.LineLimits(max_width=0.1),
}
RULES = [rt.OnSpike(cells=[k + 1], channel=k, pulse=pulse, refractory=0) for k, pulse in enumerate(PULSES)]


class Box:
    """A stand-in for a device that the host times."""

    def __init__(self, name):
        self.name, self.device, self.zeros_to_lose = name, ttl_devices.LEVEL_DEVICES[name](), 0

    def plug(self):
        self.port, self.zeros_to_lose = FarEnd(self._receive), 0

    def history(self):
        self.port.catch_up()
        return list(self.device.history)

    def _receive(self, byte):
        if byte == 0 and self.zeros_to_lose:
            self.zeros_to_lose -= 1
            return b""
        return self.device(byte)


class Board:
    name = "oasis"

    def __init__(self, uno):
        self.uno, self._first = uno, len(uno.pins)
        self._before = uno.levels

    def plug(self):
        self.port = cable.Cable(self.uno)

    def history(self):
        self.port.catch_up_with_board()
        return [self._before, *(levels for _, levels in self.uno.pins[self._first :])]


def rises(history, lines):
    return sum(bool(after & ~before & lines) for before, after in pairwise(history))


class Campaign(RuleBasedStateMachine):
    def __init__(self, far, seen):
        super().__init__()
        self.far, self.seen = far, seen
        self.start()

    def start(self):
        self.far.plug()
        self.trouble = None
        output = wait_for(self._try_to_open)
        source = ScriptedSource(ids=range(1, 5))
        self.loop = rt.ClosedLoop(
            source, rules=RULES, output=output, limits=LIMITS, blanking=False, deadline=1
        )
        self.number, self.ended = 0, False
        self.stopped_at = None  # the length of the history at a confirmed stop
        history = self.far.history()
        assert history[-1] == 0
        self.checkpoints = [(time.perf_counter(), rises(history, 1))]

    def _try_to_open(self):
        with contextlib.suppress(OSError):  # a loaded machine can outlast the short timeout
            return open_output(self.far.port.port, self.far.name, timeout=0.2)

    def teardown(self):
        try:
            self.loop.close()
            self._judge_stop(confirmed=not self.doubted())
        finally:
            self.far.port.unplug()

    def doubted(self):
        """The lines that the loop says may be high."""
        said = re.search(r"Lines? ([\d, ]+) may still be high", self.loop.fault or "")
        if said:
            wait_for(lambda: any("may still be high" in notice.message for notice in self.loop.notices))
        return sum(1 << int(line) for line in said[1].split(",")) if said else 0

    def _judge_stop(self, *, confirmed):
        doubted, history = self.doubted(), self.far.history()
        assert history[-1] & ~(0 if confirmed else doubted) == 0, "a line is high, and nothing says so"
        self.seen["stops confirmed" if confirmed else "stops not confirmed"] += 1
        if confirmed and self.stopped_at is None:
            self.stopped_at = len(history)

    @rule(cells=st.sets(st.integers(1, 4)), count=st.integers(1, 8), pace=st.sampled_from([0, 0.002, 0.02]))
    def frames(self, cells, count, pace):
        self.ended = False
        for _ in range(count):
            self.number += 1
            report = self.loop.on_frame(frame(*cells), frame_number=self.number)
            self.seen["triggers sent"] += sum(trigger.sent for trigger in report.triggers)
            time.sleep(pace)

    @initialize(then=st.sampled_from([None, *MISHAPS]))
    def begin(self, then):
        self.arm_and_fire()
        if then:
            self.disarm_while_a_line_is_high(then)

    @rule()
    def arm_and_fire(self):
        self.arm()
        self.frames({1, 2, 3, 4}, 6, 0.01)

    @rule(jump=st.sampled_from([2, 40, 5000]))
    def lose_frames(self, jump):
        self.number += jump

    @rule()
    def arm(self):
        with contextlib.suppress(OSError):
            self.loop.arm()
            self.stopped_at = None

    @rule(spoilt=st.booleans())
    def disarm(self, spoilt):
        if spoilt and self.far.name == "oasis":
            self.far.port.error = cable.Error(cable.Code.STOP, 0, 0)
        elif spoilt and self.far.history()[-1] & 4 and not self.trouble:  # the first copy of the stop is lost
            self.far.zeros_to_lose = 1 + (self.far.name == "micro-manager")
        self._judge_stop(confirmed=self.loop.disarm())
        self.far.zeros_to_lose = 0

    @rule(mishap=st.sampled_from(MISHAPS))
    def disarm_while_a_line_is_high(self, mishap):
        if self.trouble or not self.far.history()[-1] & 4:
            self.restart()
            self.frames({3}, 1, 0)
        if mishap != "lost stop":
            self.break_port(mishap)
        self.disarm(spoilt=mishap == "lost stop")

    @rule()
    def end_acquisition(self):
        self.loop.stop_acquisition()
        self.loop.start_acquisition()
        self.number, self.ended = 0, True

    @precondition(lambda self: not self.trouble)
    @rule(kind=st.sampled_from(["stall", "hold", "unplug"]))
    def break_port(self, kind):
        if kind == "hold" and self.far.name != "byte":  # of a box that never answers, nobody can know
            self.far.port.held = True
        else:
            kind = "unplug" if kind == "unplug" else "stall"
            getattr(self.far.port, kind)()
        self.trouble = kind
        self.seen["ports broken"] += 1

    @precondition(lambda self: self.trouble in ("stall", "hold"))
    @rule()
    def mend_port(self):
        self.far.port.resume()
        self.far.port.held, self.trouble = False, None

    @precondition(lambda self: self.far.name == "oasis")
    @rule(error=st.sampled_from([error for _, error in cable.every_error()]), afresh=st.booleans())
    def corrupt(self, error, afresh):
        if afresh:  # an output that has failed has nothing left to lose
            self.restart()
        self.far.port.error = error
        self.seen["errors laid"] += 1
        self.arm_and_fire()

    @precondition(lambda self: self.far.name == "oasis")
    @rule()
    def reset_board(self):
        self.far.uno.reset()

    @rule()
    def restart(self):
        self.teardown()
        self.start()

    @invariant()
    def no_rise_after_a_confirmed_stop(self):
        self.seen["steps"] += 1
        if self.stopped_at is not None:
            assert len(self.far.history()) == self.stopped_at

    @invariant()
    def no_limit_is_exceeded(self):
        """Rises are counted between two looks, so a far end that is slow to read cannot bunch them."""
        before, history = time.perf_counter(), self.far.history()
        count, now = rises(history, 1), time.perf_counter()
        assert not rises(history, ~7)
        for then, earlier in self.checkpoints:
            allowed = min(1 + (now - then) / (PULSES[0].width + RESTING), RATE * math.ceil(now - then))
            assert count - earlier <= allowed
        if not self.far.port.held:
            self.checkpoints.append((before, count))

    @invariant()
    def no_line_is_high_without_a_notice(self):
        """Line 0 has only short pulses. The others may be high while the loop is at work."""
        idle = self.ended or not self.loop.armed or self.trouble == "unplug"
        wait_for(lambda: not self.far.history()[-1] & (15 if idle else 1) & ~self.doubted(), timeout=20)


def run(make_far, *, runs, steps, from_seed):
    """Returns counts of what happened."""
    seen = Counter()
    chosen = settings(
        max_examples=runs,
        stateful_step_count=steps,
        deadline=None,
        database=None,
        phases=[Phase.generate],  # threads make a failure too unsteady to shrink
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(seed(from_seed)(lambda: Campaign(make_far(), seen)), settings=chosen)
    return seen
