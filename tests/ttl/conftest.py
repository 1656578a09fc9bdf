import pytest

from support.uno import Uno, build


@pytest.fixture(scope="session")
def command(tmp_path_factory):
    return build(tmp_path_factory.mktemp("uno"))


@pytest.fixture
def uno(command):
    with Uno(command) as uno:
        yield uno
