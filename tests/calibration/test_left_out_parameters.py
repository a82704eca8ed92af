"""Zero sequence, X/R, and the transformers' impedances and cores, which records leave out."""

import json
import math
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import dsse_opt as dsse
from dsse_opt.calibration.opendss_edits import script
from dsse_opt.estimation import calibration_file
from dsse_opt.unknowns.base import parameters_of
from dsse_opt.unknowns.branch_laws import derivatives, law_parts
from dsse_opt.unknowns.correction import Correction
from tests import spoiled
from tests.opendss import COLUMNS, Truth, network_of, path_of

NEW = [
    dsse.ZeroSequence(),
    dsse.Reactances(),
    dsse.TransformerImpedances(),
    dsse.TransformerCores(),
]
ALL = [*NEW, dsse.Impedances(), dsse.Taps()]

# Every way to define a line, and the less usual transformers.
VARIED = """set defaultbasefrequency={hz}
new circuit.varied basekv=11 bus1=mv mvasc3=100 mvasc1=80
new wiredata.w gmrac=0.004 diam=0.012 rac=0.4 runits=km radunits=m gmrunits=m
new linespacing.s nconds=4 nphases=3 x=[0 0.4 0.8 1.2] h=[8 8 8 7] units=m
new linegeometry.reduced nconds=4 nphases=3 spacing=s wires=[w w w w] reduce=y
new linegeometry.whole nconds=4 nphases=3 spacing=s wires=[w w w w] reduce=n
new linecode.other r1=0.3 x1=0.1 r0=0.9 x0=0.4 c1=300 c0=200 units=mi basefreq=55
new linecode.one nphases=1 rmatrix=[0.9] xmatrix=[0.4] cmatrix=[250] units=km
new line.sequence bus1=mv bus2=a r1=0.3 x1=0.3 r0=0.7 x0=1.1 length=2 units=km
new line.code bus1=a bus2=b linecode=other length=6000 units=ft
new line.geometry bus1=b bus2=c geometry=reduced length=1500 units=m
new line.spacing bus1=c bus2=d spacing=s wires=[w w w w] length=1.2 units=km
new line.neutral bus1=d.1.2.3.0 bus2=e.1.2.3.0 geometry=whole length=1 units=mi
new line.single bus1=e.2 bus2=f.2 linecode=one length=900 units=m
new line.two phases=2 bus1=e.1.3 bus2=g.1.3 r1=0.5 x1=0.3 r0=1 x0=0.9
new load.f bus1=f.2 phases=1 kv=6.35 kw=200 model=2
new load.g bus1=g.1 phases=1 kv=6.35 kw=90 model=2
new transformer.earthed buses=[e h.1.2.3.4] conns=[delta wye] kvs=[11 0.4] kvas=[250 200] xhl=4
~ taps=[1.025 0.98] %imag=2 %noloadloss=0.4 basefreq=55 wdg=2 rneut=0.02
new load.h bus1=h.1 phases=1 kv=0.23 kw=30 model=2
new xfmrcode.pole phases=1 windings=3 kvs=[6.35 0.12 0.12] kvas=[25 25 25] xhl=2 xht=2 xlt=1.4
new transformer.pole xfmrcode=pole buses=[f.2 i.1.4 i.4.2] taps=[0.975 1.01 1] %imag=1
new reactor.rod phases=1 bus1=i.4 r=5 x=0
new load.i bus1=i.1.4 phases=1 kv=0.12 kw=6 model=2
new autotrans.auto buses=[e j] conns=[s w] kvs=[11 6.6] kvas=[900 900] xhx=3
~ taps=[1.02 0.99] %imag=1
new load.j bus1=j kv=6.6 kw=300 model=2
set voltagebases=[11 6.6 0.4 0.208]
calcvoltagebases
"""

STREET = """new circuit.c basekv=11 bus1=mv mvasc3=100 mvasc1=80
new transformer.t buses=[mv lv] conns=[delta wye] kvs=[11 0.416] kvas=[200 200] xhl=4 %imag=0.5
new linecode.main r1=0.3 x1=0.2 r0=0.6 x0=0.4 c1=0 c0=0 units=km
new line.one bus1=lv bus2=a linecode=main length=0.1
new line.two bus1=a bus2=b linecode=main length=0.1
new load.a bus1=a.1 phases=1 kv=0.24 kw=30 kvar=20 vminpu=0.5
new load.b bus1=b.2 phases=1 kv=0.24 kw=20 kvar=-5 vminpu=0.5
new load.c bus1=b.3 phases=1 kv=0.24 kw=8 kvar=9 vminpu=0.5
"""
# The same street as it really is, in OpenDSS's own terms, and the parameters that say so.
REAL_STREET = """edit linecode.main x1=0.26 r0=1.2 x0=1.04
edit line.one linecode=main
edit line.two linecode=main
edit transformer.t xhl=4.4 %rs=[0.22 0.22] %imag=2 %noloadloss=0.3 wdg=2 tap=1.025"""
REAL_VALUES = [2.0, 1.3, 1.1, 2.0, 0.3, 1.025]


def parameters(network, blocks):
    return parameters_of(blocks, network, pd.DataFrame(columns=COLUMNS, dtype=str))


def all_changed(network, blocks=ALL):
    """A correction with every parameter off its record, by about its prior's sigma."""
    found, rng = parameters(network, blocks), np.random.default_rng(0)
    logs = [item.sigma * rng.uniform(0.3, 1) * rng.choice([-1, 1]) for item in found]
    logs = [abs(log) if item.is_additive else log for item, log in zip(found, logs, strict=True)]
    return Correction(network, found, np.array(logs))


def script_error(master, correction):
    commands = script(correction).splitlines()
    theirs = spoiled.voltages(spoiled.engine_of(master, commands))
    ours = dsse.power_flow(correction.network).voltages
    volts = ours.vm_v * np.exp(1j * np.radians(ours.va_deg))
    off = volts - theirs[ours.bus + "." + ours.phase.astype(str)].to_numpy()
    return (off.abs() / ours.vm_v * ours.vm_pu).max()


@pytest.mark.parametrize(
    "name", ["four_wire", "mesh", "transformers", "ieee13", "ieee37", "ieee123", "enwl-1-1"]
)
def test_opendss_runs_the_script_with_every_kind_changed(name):
    assert script_error(path_of(name), all_changed(network_of(name))) < 1e-5


@pytest.mark.parametrize("hz", [50, 60])
def test_the_script_holds_for_every_way_to_define_a_branch(write, hz):
    master = write("varied.dss", VARIED.format(hz=hz))
    correction = all_changed(dsse.read_network(master))
    assert script_error(master, correction) < 1e-5
    again = dsse.read_network(write("again.dss", master.read_text() + script(correction)))
    for line in correction.network.grid.branches:
        assert again.grid.elements[line.name].length_m == pytest.approx(line.length_m)


def test_the_script_edits_only_what_differs(write):
    network = dsse.read_network(write("street.dss", STREET))
    found = parameters(network, ALL)
    logs = np.array([0.25 * (item.name == "magnetising") for item in found])
    lines = script(Correction(network, found, logs)).splitlines()
    assert [line for line in lines if line.startswith("edit")] == ["edit transformer.t %imag=0.75"]


def voltages_v(network, drawn=None):
    """With an admittance in every load's place. `drawn` gives other right-hand sides, from that."""
    assembly = network.grid.assembly
    circuit = assembly.circuit
    solve = circuit.factorized(0.01 * circuit.legs)
    right = np.zeros(circuit.size, complex)
    right[circuit.nodes :][: circuit.series] = circuit.emf
    state = solve(right)
    return (solve(drawn(state)) if drawn else state)[: circuit.nodes]


def check_derivatives(correction):
    """The voltages' derivatives, away from the record, against central differences."""
    network, found = correction.network, correction.parameters
    circuit = network.grid.assembly.circuit
    rows, columns, matrix = derivatives(
        law_parts(found, network, circuit), found, network, circuit.size
    )
    for column, parameter in enumerate(found):

        def drawn(state, picked=columns == column):
            right = np.zeros(circuit.size, complex)
            right[rows[picked]] = -(matrix @ state)[picked]
            right[circuit.floating[0]] = 0
            return right

        step = 1e-3 * (np.arange(len(found)) == column)
        up, down = (
            voltages_v(replace(correction, logs=correction.logs + sign * step).network)
            for sign in (1, -1)
        )
        want = (up - down) / 2e-3
        error = np.abs(voltages_v(network, drawn) - want).max()
        assert error < 1e-5 * np.abs(want).max() + 1e-8, (parameter.element, parameter.name)


@pytest.mark.parametrize("name", ["varied", "four_wire", "transformers"])
def test_derivatives_are_exact_away_from_the_record(write, name):
    """The factor on a line's length is at work too, but its derivative leaves out the charging."""
    path = write("varied.dss", VARIED.format(hz=50)) if name == "varied" else path_of(name)
    stretched = all_changed(dsse.read_network(path), [dsse.Impedances()]).network
    check_derivatives(all_changed(stretched, [*NEW, dsse.Taps()]))


def test_the_three_factors_on_a_line_compose(write):
    correction = all_changed(dsse.read_network(write("street.dss", STREET)))
    check_derivatives(correction)
    pairs = zip(correction.parameters, correction.logs, strict=True)
    factor = {p.name: p.value(log) for p, log in pairs if p.element == "linecode.main"}
    scale = factor["impedance"] * next(
        p.value(log)
        for p, log in zip(correction.parameters, correction.logs, strict=True)
        if p.element == "line.two"
    )
    ohm = correction.network.grid.elements["line.two"].law.impedance_ohm
    assert ohm[0, 0] - ohm[0, 1] == pytest.approx(scale * complex(0.03, 0.02 * factor["reactance"]))
    assert ohm[0].sum() == pytest.approx(
        scale * factor["zero_sequence"] * complex(0.06, 0.04 * factor["reactance"])
    )


def street_readings(truth, sides):
    """Without noise, at the customers, the source and these sides of the transformer."""
    table = truth.readings().assign(side=1)
    places = [("transformer.t", q, phase) for q in ("vm", "p", "q", "cm") for phase in "123"]
    rows = [
        (*place, value := truth.value(*place, side), abs(value) * 0.005 / 3, side)
        for side in sides
        for place in [*places, ("transformer.t", "q", "total")]
    ]
    table = pd.concat([table, pd.DataFrame(rows, columns=[*COLUMNS, "side"])], ignore_index=True)
    return table.assign(sigma=table.sigma / 100)


@pytest.mark.parametrize("route", ["ivr", "acr", "acp", "series"])
def test_an_estimate_finds_what_opendss_was_given(write, route):
    """The meter on the second winding does not see the core's current, and the one before does."""
    master = write("street.dss", STREET)
    table = street_readings(Truth(master, commands=REAL_STREET), sides=(1, 2))
    if route == "series":
        table = pd.concat(table.assign(time=time) for time in range(2))
    formulation = "ivr" if route == "series" else route
    estimator = dsse.Estimator(
        dsse.read_network(master), formulation=formulation, unknowns=[*NEW, dsse.Taps()]
    )
    found = estimator.solve(table).parameters
    assert found.recorded.tolist() == [1, 1, 1, 0.5, 0, 1]
    assert ((found.estimated - REAL_VALUES).abs() < 0.1 * found.sigma).all()
    assert found.changed.all()


@pytest.mark.parametrize("is_series", [False, True])
def test_an_estimate_stops_at_a_bound(write, is_series):
    """A capacitor that is not on record looks like a negative magnetising current."""
    master = write("street.dss", STREET)
    truth = Truth(master, commands="new capacitor.c bus1=lv kv=0.416 kvar=1.2")
    table = truth.readings()
    if is_series:
        table = pd.concat(table.assign(time=time) for time in range(2))
    estimator = dsse.Estimator(dsse.read_network(master), unknowns=[dsse.TransformerCores()])
    with nullcontext() if is_series else pytest.warns(dsse.DsseWarning, match="bad data"):
        found = estimator.solve(table).parameters
    assert found.estimated[0] == pytest.approx(0, abs=1e-6)


def test_which_branches_have_which_parameters(write):
    def elements(network, block):
        return {item.element.partition(".")[2] for item in parameters(network, [block])}

    assert elements(network_of("four_wire"), dsse.ZeroSequence()) == set()
    assert elements(network_of("four_wire"), dsse.Reactances()) == {"main", "drop"}
    assert elements(network_of("mesh"), dsse.ZeroSequence()) == {"cable", "wire"}
    network = network_of("transformers")
    leakages = elements(network, dsse.TransformerImpedances())
    assert leakages - elements(network, dsse.TransformerCores()) == {"reg"}
    unrated = dsse.read_network(write("u.dss", STREET.replace("kvas=[200 200]", "")))
    assert elements(unrated, dsse.TransformerCores()) == set()
    assert elements(network_of("ieee37"), dsse.TransformerCores()) == {"subxf", "xfm1"}


def test_a_built_transformer_has_its_core_where_opendss_does(write):
    text = """new circuit.c basekv=11 bus1=mv r1=0 x1=1e-6 r0=0 x0=1e-6
    new transformer.t buses=[mv lv] conns=[delta wye] kvs=[11 0.4] kvas=[100 100] xhl=4
    ~ %loadloss=1 taps=[1 1.05] %imag=3 %noloadloss=1 ppm=0"""
    network = (
        dsse.NetworkBuilder()
        .source("source", "mv", kv=11)
        .transformer(
            "t",
            "mv",
            "lv",
            kv=(11, 0.4),
            kva=100,
            x_percent=4,
            r_percent=1,
            tap=1.05,
            connections=("delta", "wye"),
        )
        .build()
    )
    found = parameters(network, [dsse.TransformerCores()])
    corrected = Correction(network, found, np.array([3.0, 1.0])).network
    assert Truth(write("t.dss", text)).error(dsse.power_flow(corrected)) < 1e-7


def pandapower_grid(vk=1.0, i0=0.5, pfe_kw=1.2):
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network()
    high, low = pp.create_bus(net, 20), pp.create_bus(net, 0.4)
    pp.create_ext_grid(net, high, s_sc_max_mva=100, rx_max=0.1, x0x_max=1, r0x0_max=0.1)
    pp.create_transformer_from_parameters(
        net,
        high,
        low,
        0.4,
        20,
        0.41,
        vk,
        4 * vk,
        pfe_kw,
        i0,
        shift_degree=150,
        parallel=2,
        vector_group="Dyn",
        vk0_percent=4 * vk,
        vkr0_percent=vk,
        mag0_percent=1e8,
        mag0_rx=0,
        si0_hv_partial=0.9,
    )
    pp.create_load(net, low, 0.3, 0.1)
    return net


def pgm_grid(vk=1.0, i0=0.5, pfe_kw=1.2):
    pgm = pytest.importorskip("power_grid_model")

    def table(kind, count=1, **columns):
        rows = pgm.initialize_array("input", kind, count)
        for key, values in columns.items():
            rows[key] = values
        return rows

    ends = {"from_node": 1, "to_node": 2, "from_status": 1, "to_status": 1}
    windings = {"u1": 20e3, "u2": 410, "winding_from": 2, "winding_to": 1, "clock": 5}
    tests = {"sn": 8e5, "uk": 0.04 * vk, "pk": 8e3 * vk, "i0": i0 / 100, "p0": 2e3 * pfe_kw}
    load = {"type": 0, "p_specified": 3e5, "q_specified": 1e5}
    return {
        "node": table("node", 2, id=[1, 2], u_rated=[20e3, 400]),
        "transformer": table("transformer", id=3, tap_side=0, **ends, **windings, **tests),
        "source": table("source", id=4, node=1, status=1, u_ref=1),
        "sym_load": table("sym_load", id=5, node=2, status=1, **load),
    }


@pytest.mark.parametrize("balanced", [True, False])
@pytest.mark.parametrize("grid", [pandapower_grid, pgm_grid])
def test_transformers_of_other_formats(grid, balanced):
    network = dsse.read_network(grid(), balanced=balanced)
    found = parameters(network, [dsse.TransformerImpedances(), dsse.TransformerCores()])
    assert [item.recorded for item in found] == pytest.approx([1, 0.4, 0.3])
    check_derivatives(all_changed(network))

    # One percent of 800 kVA is 8 kvar at the rated voltage, drawn on the second side.
    before = network.grid.branches[0].law
    after = Correction(network, found, np.array([0, 1, 0.5])).network.grid.branches[0].law
    phases = np.exp(-2j * np.pi / 3 * np.arange(1 if balanced else 3))
    volts = np.concatenate([0 * phases, 410 / 3**0.5 * phases])
    drawn_va = volts @ ((after.shunt_s - before.shunt_s) @ volts).conj() * 3 / len(phases)
    assert drawn_va == pytest.approx(4e3 + 8e3j)

    # With no core, a factor on the impedance is the same as another record of it.
    bare, other = (
        dsse.read_network(grid(vk, i0=0, pfe_kw=0), balanced=balanced) for vk in (1.0, 1.2)
    )
    corrected = Correction(bare, found[:1], np.log([1.2])).network
    ours, theirs = (
        dsse.power_flow(each_grid).voltages.vm_pu.tolist() for each_grid in (corrected, other)
    )
    assert ours == pytest.approx(theirs, abs=1e-9)


@pytest.mark.parametrize("shift_deg", [0, 150])
def test_a_three_winding_transformer_of_another_format(shift_deg):
    """Its core is folded into its law, and must not shrink with the leakage admittance."""
    pp = pytest.importorskip("pandapower")

    def network(factor):
        net = pp.create_empty_network()
        buses = [pp.create_bus(net, kv) for kv in (110, 20, 10)]
        pp.create_ext_grid(net, buses[0])
        leakages = factor * np.array([10, 11, 12, 0.3, 0.31, 0.32])
        rated = 110, 20, 10, 40, 15, 25
        pp.create_transformer3w_from_parameters(net, *buses, *rated, *leakages, 30, 2, 0, shift_deg)
        pp.create_load(net, buses[2], 9, 3)
        pp.set_user_pf_options(net, trafo_model="pi")
        return dsse.read_network(net, balanced=True)

    record = network(1)
    check_derivatives(all_changed(record))
    found = parameters(record, [dsse.TransformerImpedances()])
    corrected = Correction(record, found, np.log([1.5])).network
    ours, theirs = (dsse.power_flow(grid).voltages.vm_pu for grid in (corrected, network(1.5)))
    assert ours.tolist() == pytest.approx(theirs.tolist(), abs=1e-5)


def test_values_bounds_and_steps(write):
    network = dsse.read_network(write("street.dss", STREET))
    zero, _, leakage, magnetising, loss, tap = parameters(network, [*NEW, dsse.Taps()])
    assert (magnetising.is_additive, zero.is_additive) == (True, False)
    assert (magnetising.value(1.0), zero.value(math.log(2))) == pytest.approx((1.5, 2))
    assert (magnetising.bounds, loss.bounds) == ((-0.5, 9.5), (0, 3))
    for item, factors in ((zero, [1 / 30, 30]), (leakage, [1 / 3, 3]), (tap, [0.8, 1.25])):
        assert np.exp(item.bounds) == pytest.approx(factors)
    assert dsse.Parameter("a", "b", sigma=1).bounds == (-math.inf, math.inf)
    assert zero.branches == ("line.one", "line.two")
    assert (magnetising.stepped(0, 2), magnetising.stepped(0, -2)) == (2, -0.5)
    assert zero.stepped(1, 1.5) == pytest.approx(1 + math.log(1.5))
    assert tap.stepped(0, 0.1) == pytest.approx(-math.log(0.9))
    assert leakage.stepped(0, 5) == leakage.bounds[1]


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"zero_sequence_of": ["line.l1"]}, "not a line of three phases"),
        ({"reactance_of": ["transformer.t"]}, "not a line"),
        ({"magnetising_of": ["line.l1"]}, "not a transformer"),
        ({"magnetising_of": ["transformer.t"], "ratio_of": ["transformer.t"]}, "a factor too"),
        ({"impedance_of": ["line.l1"], "lowest": 2}, "not between"),
    ],
)
def test_a_parameter_that_cannot_be_is_named(fields, cause):
    class Own(dsse.Unknowns):
        def parameters(self, network, meters):
            yield dsse.Parameter("mine", "size", sigma=1, **fields)

    with pytest.raises(dsse.InputError, match=f"the size of mine.*{cause}"):
        parameters(network_of("four_wire"), [Own()])


def test_a_stored_calibration_keeps_them_and_an_older_one_opens(write):
    network = dsse.read_network(write("street.dss", STREET))

    def reopened(blocks, keys=None):
        correction = all_changed(network, blocks)
        table = pd.DataFrame(
            columns=["element", "parameter", "estimated", "verdict", "changed", "to"]
        )
        content = calibration_file.as_json(
            replace(correction, draws=np.eye(len(correction.logs))), table
        )
        if keys:
            content["parameters"] = [
                {k: parameter_row[k] for k in keys} for parameter_row in content["parameters"]
            ]
        path = write("calibration.json", json.dumps(content, allow_nan=False))
        return correction, calibration_file.read_correction(path, network)[0]

    before, after = reopened(ALL)
    assert after.parameters == before.parameters
    released = ["element", "name", "sigma", "recorded", "impedance_of", "ratio_of", "gain_of"]
    before, after = reopened([dsse.Taps(), dsse.Impedances()], released)
    assert script(after) == script(before)


def test_a_base_frequency_set_after_the_circuit_is_named(write):
    circuit, rest = STREET.split("\n", 1)
    late = f"{circuit}\nset defaultbasefrequency=50\n{rest}"
    with pytest.raises(dsse.NetworkError, match=r"vsource\.source is at 60 Hz.*solved at 50 Hz"):
        dsse.read_network(write("late.dss", late))
    with pytest.warns(dsse.DsseWarning, match=r"vsource\.source is at 60 Hz"):
        dsse.read_network(write("two.dss", late + "new vsource.second bus1=b basekv=0.416"))
    mended = dsse.read_network(
        write("m.dss", late + "edit vsource.source basefreq=50 frequency=50")
    )
    assert dsse.power_flow(mended).voltages.vm_pu.min() > 0.9
