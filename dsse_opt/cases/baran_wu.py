"""The 33-bus feeder of Baran and Wu (IEEE Transactions on Power Delivery 4(2), 1989)."""

from __future__ import annotations

from dsse_opt.network.builder import NetworkBuilder
from dsse_opt.network.network import Network

# For buses 2 to 33: the bus that feeds it, that line's R and X in ohm, and its kW and kvar.
# fmt: off
_BUSES = [
    (1, .0922, .0470, 100, 60), (2, .4930, .2511, 90, 40), (3, .3660, .1864, 120, 80),
    (4, .3811, .1941, 60, 30), (5, .8190, .7070, 60, 20), (6, .1872, .6188, 200, 100),
    (7, .7114, .2351, 200, 100), (8, 1.0300, .7400, 60, 20), (9, 1.0440, .7400, 60, 20),
    (10, .1966, .0650, 45, 30), (11, .3744, .1238, 60, 35), (12, 1.4680, 1.1550, 60, 35),
    (13, .5416, .7129, 120, 80), (14, .5910, .5260, 60, 10), (15, .7463, .5450, 60, 20),
    (16, 1.2890, 1.7210, 60, 20), (17, .7320, .5740, 90, 40), (2, .1640, .1565, 90, 40),
    (19, 1.5042, 1.3554, 90, 40), (20, .4095, .4784, 90, 40), (21, .7089, .9373, 90, 40),
    (3, .4512, .3083, 90, 50), (23, .8980, .7091, 420, 200), (24, .8960, .7011, 420, 200),
    (6, .2030, .1034, 60, 25), (26, .2842, .1447, 60, 25), (27, 1.0590, .9337, 60, 20),
    (28, .8042, .7006, 120, 70), (29, .5075, .2585, 200, 600), (30, .9744, .9630, 150, 70),
    (31, .3105, .3619, 210, 100), (32, .3410, .5302, 60, 40),
]
# fmt: on
_HEAVY = 1.895  # the loading at which the lowest voltage is 0.82 pu


def baran_wu33() -> Network:
    """The radial 33-bus feeder at 12.66 kV, as three balanced phases. Buses are "1" to "33"."""
    return _feeder("baran-wu-33", "", 12.66, 1)


def baran_wu33_heavy() -> Network:
    """One phase of it, loaded down to 0.82 pu as in the matrix-completion paper."""
    return _feeder("baran-wu-33-heavy", ".1", 12.66 / 3**0.5, _HEAVY / 3)


def _feeder(name: str, nodes: str, kv: float, loading: float) -> Network:
    feeder = NetworkBuilder(name, frequency_hz=60).source("source", f"1{nodes}", kv=kv)
    for bus, (parent, r_ohm, x_ohm, kw, kvar) in enumerate(_BUSES, 2):
        ends = f"{parent}{nodes}", f"{bus}{nodes}"
        feeder.line(f"{parent}-{bus}", *ends, z_ohm=complex(r_ohm, x_ohm))
        feeder.load(str(bus), ends[1], kw=kw * loading, kvar=kvar * loading)
    return feeder.build()
