"""The ways in which Windows ends a program, and its command line."""

import json
import os
import signal
import subprocess
import sys

import numpy as np
import pytest
import tifffile

import oasis_rt as rt
from oasis_rt._simulation import Simulation
from support.far_end import FarEnd, wait_for

EVENTS = {"Ctrl-C": 0, "Ctrl-Break": 1, "the window is closed": 2}


def started(program, event, folder):
    """The event is delivered once `folder / "now"` exists."""
    # Windows delivers an event by starting a thread in CtrlRoutine.
    preamble = f"""if True:
        import ctypes, os, threading, time
        def deliver():
            while not os.path.exists("now"):
                time.sleep(0.01)
            ctypes.windll.kernelbase.CtrlRoutine(ctypes.c_void_p({EVENTS[event]}))
        ctypes.windll.kernel32.SetConsoleCtrlHandler(None, False)  # a parent may have had Ctrl-C ignored
        threading.Thread(target=deliver, daemon=True).start()
    """
    command = [sys.executable, "-c", preamble + "\n" + program]
    return subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


@pytest.mark.parametrize("event", EVENTS)
def test_a_consoles_event_leaves_the_line_low_and_the_record_whole(event, tmp_path):
    with FarEnd() as far:
        program = f"""if True:
            import numpy as np, oasis_rt as rt
            from oasis_rt.firmware_io import open_output
            output = open_output({far.port!r}, "byte")
            loop = rt.ClosedLoop(rt.Pipeline(frame_rate=30, cell_diameter=8), output=output, record="run.db")
            loop.on_frame(np.random.default_rng(0).poisson(50, (32, 32)))
            output.send({{0: rt.Pulse(width=1000)}}, deadline=float("inf"))
            while True:
                time.sleep(0.01)
        """
        with started(program, event, tmp_path) as process:
            try:
                wait_for(far.rises, timeout=120)
                (tmp_path / "now").touch()
                process.communicate(timeout=120)
            finally:
                process.kill()
    record = rt.open_record(tmp_path / "run.db")
    assert far.levels == b"\0\1\0" and record.finished and record.n_frames == 1


def test_ctrl_break_ends_a_command_with_its_summary_and_report(tmp_path):
    np.save(tmp_path / "movie.npy", Simulation(n_frames=300, shape=(32, 32)).array())
    words = [
        "run",
        "movie.npy",
        "--frame-rate",
        "1",
        "--cell-diameter",
        "10",
        "--realtime",
        "--out",
        ".",
        "--json",
    ]
    record = tmp_path / "run.db"
    with started(f"from oasis_rt.cli.main import main; main({words})", "Ctrl-Break", tmp_path) as process:
        try:
            wait_for(lambda: record.exists() and rt.open_record(record).n_frames, timeout=120)
            (tmp_path / "now").touch()
            printed = json.loads(process.communicate(timeout=120)[0])
        finally:
            process.kill()
    assert process.returncode == 128 + signal.SIGBREAK
    assert printed["interrupted"] and (tmp_path / "run.html").exists()


def test_a_pattern_is_left_to_the_reader_and_any_path_can_be_printed(tmp_path):
    frames = np.random.default_rng(0).poisson(50, (12, 2, 32, 32)).astype(np.uint16)
    for time, channel in np.ndindex(12, 2):
        tifffile.imwrite(tmp_path / f"m_Ch{channel + 1}_{time}.tif", frames[time, channel])
    words = ["run", "*.tif", "--frame-rate=5", "--cell-diameter=8", "--channel=1", "--out", "мышь 光 %OS%"]
    environment = os.environ | {"PYTHONIOENCODING": "cp437"}
    done = subprocess.run(
        [sys.executable, "-m", "oasis_rt", *words], cwd=tmp_path, env=environment, capture_output=True
    )
    assert done.returncode == 0 and rb"\u5149 %OS%" in done.stdout, done.stderr
    assert rt.open_record(tmp_path / words[-1] / "run.db").n_frames == 12


def test_keys_are_read_from_a_real_console_and_a_function_key_is_no_letter():
    program = """if True:
        import ctypes, msvcrt, struct
        from oasis_rt.cli._terminal import Terminal
        with open("CONIN$", "r+b", buffering=0) as console:
            handle = ctypes.c_void_p(msvcrt.get_osfhandle(console.fileno()))
            for key, scan_code, letter in [(0x79, 0x44, 0), (0x20, 0x39, 0x20)]:  # F10 reads as NUL, D
                press = struct.pack("HxxiHHHHI", 1, True, 1, key, scan_code, letter, 0)
                assert ctypes.windll.kernel32.WriteConsoleInputW(handle, press, 1, (ctypes.c_ulong * 1)())
        print(repr(next(filter(None, iter(Terminal().read, None)))))
    """
    options = {"capture_output": True, "text": True, "creationflags": subprocess.CREATE_NO_WINDOW}
    done = subprocess.run([sys.executable, "-c", program], timeout=120, **options)
    assert done.stdout.strip() == "' '", done.stderr
