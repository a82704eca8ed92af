import gc

import pytest
from hypothesis import settings

import dsse_opt as dsse

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="module", autouse=True)
def few_collections():
    """Python would otherwise search all that earlier modules have cached for garbage, again and
    again."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(100_000)


@pytest.fixture(scope="session")
def ieee13():
    return dsse.cases.ieee13()


@pytest.fixture
def readings(ieee13):
    return dsse.simulate(ieee13, seed=1).readings


@pytest.fixture
def write(tmp_path):
    def write(name, text, encoding="utf-8"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(text.encode(encoding))
        return path

    return write
