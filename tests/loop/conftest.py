import pytest

from oasis_rt import _signals


@pytest.fixture(autouse=True)
def close_leftover_loops():
    yield
    for loop in list(_signals._loops):
        loop.close()
