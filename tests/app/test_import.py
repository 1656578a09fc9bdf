import subprocess
import sys

import pytest

import oasis_rt as rt


def printed_by(program):
    return subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout


def test_importing_the_package_loads_nothing_heavy_and_its_subpackages_are_there():
    program = (
        "import sys, oasis_rt; print('numpy' in sys.modules, oasis_rt.spikes.online.OnlineOasis.__name__)"
    )
    assert printed_by(program).split() == ["False", "OnlineOasis"]


def test_every_public_name_can_be_had_and_no_other():
    assert all(hasattr(rt, name) for name in rt.__all__) and set(rt.__all__) <= set(dir(rt))
    assert {name for names in rt._MODULES.values() for name in names.split()} == set(rt.__all__) - {
        "__version__"
    }
    with pytest.raises(AttributeError, match="Pipelime"):
        _ = rt.Pipelime
