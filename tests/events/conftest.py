import pytest

import dsse_opt as dsse
from tests import moving


@pytest.fixture(scope="session")
def master(tmp_path_factory):
    path = tmp_path_factory.mktemp("rural") / "rural.dss"
    path.write_text(moving.script())
    return path


@pytest.fixture(scope="session")
def network(master):
    return dsse.read_network(master)
