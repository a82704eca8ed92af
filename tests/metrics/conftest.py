import numpy as np
import pytest

import dsse_opt as dsse
from tests import spoiled

HOUSES = 63


def estate_script():
    """Three streets of 21 houses. The mains have a rating, and the services only the default."""
    lines = [
        "new circuit.estate basekv=11 pu=1.04 bus1=sourcebus",
        "new transformer.t buses=[sourcebus lv] conns=[delta wye] kvs=[11 0.4]",
        "~ kvas=[150 150] xhl=4",
        "new linecode.main r1=0.32 x1=0.08 r0=1.2 x0=0.1 c1=200 c0=100 units=km normamps=70",
        "new linecode.drop r1=1.2 x1=0.09 r0=1.2 x0=0.09 units=km",
    ]
    for k in range(HOUSES):
        lines += [
            f"new line.m{k} bus1={f'j{k - 1}' if k % 21 else 'lv'} bus2=j{k} linecode=main ",
            "~ length=22 units=m",
            f"new line.s{k} bus1=j{k} bus2=h{k} linecode=drop length=15 units=m",
            f"new load.h{k} bus1=h{k}.{k % 3 + 1} phases=1 kv=0.23 kw=1 pf=0.97",
        ]
    return "\n".join([*lines, "set voltagebases=[11 0.4]", "calcvoltagebases", ""])


@pytest.fixture(scope="session")
def master(tmp_path_factory):
    path = tmp_path_factory.mktemp("estate") / "Master.dss"
    path.write_text(estate_script())
    return path


@pytest.fixture(scope="session")
def estate(master):
    return dsse.read_network(master)


@pytest.fixture(scope="session")
def make_days(master):
    """A day and a half from OpenDSS. One house in five has solar panels."""

    def make(commands=(), **options):
        rng, turn = np.random.default_rng(2), np.arange(144)[:, None] / 96 * 2 * np.pi
        kw = (1 - 0.6 * np.sin(turn)) * rng.gamma(2, 0.7, (144, HOUSES))
        kw -= 4 * np.maximum(-np.cos(turn), 0) * (np.arange(HOUSES) % 5 == 0)
        return spoiled.days(master, commands, rng, kw, **options)

    return make


@pytest.fixture(scope="session")
def days(make_days):
    return make_days()


@pytest.fixture(scope="session")
def series(estate, days):
    return dsse.Estimator(estate).solve(days.readings).with_limits(0.99, 1.04)
