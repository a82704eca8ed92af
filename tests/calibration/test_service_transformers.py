"""Centre-tapped service transformers on another phase, alone and as a whole lateral."""

import numpy as np

import dsse_opt as dsse
from tests import spoiled
from tests.calibration.edits import opendss_error

POLES, LATERAL = 9, ("a", "b")


def service(name, bus):
    return [
        f"new transformer.t{name} phases=1 windings=3 buses=[{bus} x{name}.1.0 x{name}.0.2] "
        "kvs=[7.2 0.12 0.12] kvas=[50 50 50] xhl=2 xht=2 xlt=1.4 %rs=[0.6 1.2 1.2]",
        *(f"new load.h{name}{leg} bus1=x{name}.{leg} phases=1 kv=0.12 kw=8" for leg in (1, 2)),
    ]


def suburb_script():
    lines = [
        "new circuit.suburb basekv=69 pu=1.02 bus1=sourcebus",
        "new transformer.head buses=[sourcebus mv] conns=[delta wye] kvs=[69 12.47] kvas=[900 900]",
        "new linecode.main nphases=3 r1=1.2 x1=0.4 r0=1.8 x0=1.5 c1=0 c0=0 units=km",
        "new linecode.spur nphases=1 r1=1.6 x1=0.6 r0=1.6 x0=0.6 c1=0 c0=0 units=km",
    ]
    for k in range(POLES):
        before = f"p{k - 1}" if k else "mv"
        lines.append(f"new line.m{k} bus1={before} bus2=p{k} linecode=main length=3 units=km")
        lines += service(k, f"p{k}.{k % 3 + 1}")
    for before, name in zip(("p6", "a"), LATERAL, strict=True):
        lines.append(
            f"new line.{name} bus1={before}.1 bus2={name}.1 linecode=spur length=1 units=km"
        )
        lines += service(name, f"{name}.1")
    return "\n".join([*lines, "set voltagebases=[69 12.47 0.208]", "calcvoltagebases", ""])


def test_a_transformer_and_a_lateral_are_put_on_their_phases(tmp_path):
    master, rng = tmp_path / "master.dss", np.random.default_rng(0)
    master.write_text(suburb_script())
    edits = ["edit transformer.t4 wdg=1 bus=p4.3"]
    edits += ["edit line.a bus1=p6.2 bus2=a.2", "edit line.b bus1=a.2 bus2=b.2"]
    edits += [f"edit transformer.t{name} wdg=1 bus={name}.2" for name in LATERAL]
    kw = rng.gamma(2, 4, (24, 2 * (POLES + len(LATERAL))))
    readings = spoiled.days(master, edits, rng, kw).readings
    calibration = dsse.calibrate(dsse.read_network(master), readings, progress=False)
    changed = calibration.corrections.query("changed").set_index("element").estimated
    assert changed.to_dict() == {"transformer.t4": 3, "transformer.ta": 2, "transformer.tb": 2}
    calibration.save(tmp_path / "cal")
    assert opendss_error(master, tmp_path / "cal", calibration) < 1e-5
