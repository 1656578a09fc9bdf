"""A target's driver must get a pulse out of our firmware, which runs here on a simulated Arduino.

firmware.py PORT PYTHON...    # the target's name for ./board, and the command that is its Python
"""

import subprocess
import sys
import tempfile
from pathlib import Path

from support.far_end import wait_for
from support.uno import Uno, build

WIDTH = 0.005
PROGRAM = f"""if True:
    import math, sys, time
    from oasis_rt import Pulse
    from oasis_rt.firmware_io import open_output
    with open_output(sys.argv[1], baud_rate=115_200, timeout=5) as output:  # qemu cannot set the usual rate
        assert output.send({{2: Pulse(width={WIDTH})}}, deadline=math.inf) == {{2: "sent"}}
        while output._is_busy(2) and not output.fault:
            time.sleep(0.01)
        output.all_low()
        assert output.wait_low() and output.fault is None, output.fault
"""

port, *python = sys.argv[1:]
with tempfile.TemporaryDirectory() as folder, Uno(build(Path(folder))) as uno:
    Path("board").unlink(missing_ok=True)
    Path("board").symlink_to(uno.port)
    subprocess.run([*python, "-c", PROGRAM, port], check=True)
    ((rise, fall),) = wait_for(lambda: uno.pulses(2))
print(f"the firmware played a pulse of {1000 * (fall - rise):.2f} ms through {port}")
assert abs(fall - rise - WIDTH) < 20e-6
