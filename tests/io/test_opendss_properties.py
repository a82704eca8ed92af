"""The less usual properties, options and commands, each against OpenDSS's own solution."""

import re

import numpy as np
import pytest

import dsse_opt as dsse
from tests.opendss import Truth
from tests.warned import NO_POWER_FLOW, expects

FEEDER = """new circuit.c basekv=11 bus1=mv mvasc3=100 mvasc1=80
new transformer.t buses=[mv lv] conns=[delta wye] kvs=[11 0.4] kvas=[250 250] xhl=4
new line.l bus1=lv bus2=b r1=0.05 x1=0.02 r0=0.15 x0=0.06 normamps=30 emergamps=30
new load.house bus1=b.1 phases=1 kv=0.23 kw=10 kvar=2 vminpu=0.8
new loadshape.day npts=3 interval=1 mult=[0.3 0.5 2]
"""
LOAD = "new load.x bus1=b kv=0.4 kw=30 kvar=9 vminpu=0.8 "
GENERATOR = "new generator.x bus1=b kv=0.4 kw=30 kvar=9 "
PV = "new pvsystem.x bus1=b kv=0.4 kva=40 pmpp=30 "
STORE = "new storage.x bus1=b kv=0.4 kva=40 kwrated=30 kwhrated=90 "
FAR = "new load.far bus1=c.2 phases=1 kv=0.23 kw=9 model=2\n"
LINE = FAR + "new line.x bus1=b bus2=c "
WINDINGS = FAR + "new transformer.x buses=[b c] kvs=[0.4 0.4] kvas=[50 50] "
SOURCE = "new vsource.x bus1=b basekv=0.4 angle=-30 z1=[0.1 0.3] z0=[0.2 0.5] "
WIRES = """new wiredata.w gmrac=0.004 diam=0.012 rac=0.4 runits=km radunits=m gmrunits=m
new linespacing.s nconds=4 nphases=3 x=[0 0.4 0.8 1.2] h=[8 8 8 7] units=m
new linegeometry.g nconds=4 nphases=3 spacing=s wires=[w w w w] reduce=y
new linecode.k r1=0.3 x1=0.1 r0=0.9 x0=0.4 c1=300 c0=200 units=km basefreq=50
"""
METER = "new energymeter.m line.l 1 peakcurrent=[90 60 70]\n"
CASES = [
    *(f"{LOAD}model={model}\nset year=9 %growth=4 loadmult=0.8" for model in range(1, 8)),
    LOAD + "conn=delta status=fixed\nset year=9 loadmult=0.5",
    LOAD + "status=exempt\nset year=9 loadmult=0.5",
    LOAD + "kw=0 kvar=20\nsolve\nset year=9",
    LOAD + "kw=-20 kvar=0\nset year=9 loadmodel=admittance",
    "new growthshape.g npts=2 year=[1 3] mult=[1.2 1.1]\n" + LOAD + "growth=g\nset year=5",
    LOAD + "status=exempt\nset loadmult=0.5",
    LOAD + "model=6\nset loadmult=0.5 loadmodel=admittance",
    LOAD + "model=2\nopen load.x 1 2",
    LOAD + "model=1\nopen load.x 1 2",
    LOAD + "conn=delta model=5\nopen load.x 1 1",
    LOAD + "\nopen load.x 1",
    LOAD + "\nopen load.x 1\nopen load.x 1 4",
    LOAD + "phases=1 bus1=b.2 kv=0.23\nopen load.x 1 2",
    LOAD + "xfkva=50 allocationfactor=0.7 pf=-0.9",
    LOAD + "kwh=9000 kwhdays=30 cfactor=2 pf=0.9",
    LOAD + "kva=20 pf=0.8 daily=day yearly=day duty=day\nset loadshapeclass=daily",
    LOAD + "daily=day\nset mode=daily number=2 stepsize=1h\nsolve",
    LOAD + "phases=2 bus1=b.1.3",
    LOAD + "phases=2 conn=delta bus1=b.1.2.3",
    LOAD + "phases=1 bus1=b.1.3",
    LOAD + "bus1=b.1.1.2",
    LOAD + "bus1=b.1.2.3.4 model=2",
    LOAD + "rneut=5 xneut=1",
    LOAD + "model=4 cvrwatts=0.6 cvrvars=3 vminpu=0.99 vlowpu=0.7",
    LOAD + "model=8 zipv=[0.2 0.3 0.5 0.6 0.1 0.3 0.5] vmaxpu=0.9",
    LOAD + "basefreq=50 %seriesrl=20 puxharm=0.2 %mean=20\nset neglectloady=y",
    LOAD + "basefreq=50\nset loadmodel=admittance",
    LOAD + "xfkva=50\nset allocationfactors=0.3",
    LOAD + "kwh=9000\nset cfactors=1.5",
    LOAD + "xfkva=50\n" + METER + "solve\nallocateloads",
    LOAD + "\nset algorithm=newton",
    LOAD + "\nset mode=direct\nsolve",
    LOAD + "\nsolve\nsolve mode=faultstudy",
    LOAD + "\nsolve\nsolve mode=harmonics",
    LOAD + "\nsolve\nsolve mode=dynamics number=2",
    LOAD + "\nset voltagebases=[11 0.4]\ncalcv\nsolve\nmakeposseq",
    LOAD + "\nset cktmodel=positive",
    LOAD + "\nvsource.source.frequency=50\nset frequency=50",
    *(f"{GENERATOR}model={model} kva=50 vpu=0.99" for model in (1, 2, 3, 4, 5, 7)),
    GENERATOR + "conn=delta model=7 balanced=y\nset genmult=0.5",
    GENERATOR + "phases=1 bus1=b.1.2 conn=ll",
    GENERATOR + "phases=2 conn=delta bus1=b.1.2.3",
    GENERATOR + "dispmode=price dispvalue=90\nset pricesignal=20",
    GENERATOR + "\nset loadmodel=admittance",
    GENERATOR + "\nopen generator.x 1 2",
    GENERATOR + "\nopen generator.x 1",
    PV + "irradiance=0.7 pf=-0.9 %pmpp=60 conn=delta",
    PV + "model=2 kvar=30 kvarmax=20 wattpriority=y",
    PV + "balanced=y limitcurrent=y vminpu=1.02",
    PV + "\nset loadmodel=admittance",
    PV + "\nnew xycurve.v npts=2 xarray=[0.9 1.1] yarray=[0.5 -0.5]\n"
    "new invcontrol.i mode=voltvar vvc_curve1=v\nset voltagebases=[11 0.4]\ncalcv",
    STORE + "state=discharging %discharge=50 pf=0.9",
    STORE + "%stored=30 state=charging conn=delta",
    STORE + "%idlingkw=10",
    SOURCE + "z2=[0.2 0.2]",
    SOURCE + "sequence=negative pu=0.1",
    SOURCE + "sequence=zero pu=0.1",
    SOURCE + "frequency=180",
    SOURCE + "model=ideal puzideal=[0.01 0.1]",
    SOURCE + "bus2=b.4.4.4",
    SOURCE + "phases=1 bus1=b.1 bus2=b.2 angle=0",
    SOURCE + "phases=2 bus1=b.1.2",
    FAR + SOURCE + "bus1=c bus2=b pu=0.05",
    LINE + "switch=y",
    LINE + "length=0.1\nopen line.x 2 3",
    WIRES + LINE + "geometry=g length=90 units=m rho=30 earthmodel=fullcarson",
    WIRES + LINE + "spacing=s wires=[w w w w] length=0.1 units=km",
    WIRES + LINE + "linecode=k length=300 units=ft\nset longlinecorrection=y",
    LINE + "length=0.1\nnew swtcontrol.s switchedobj=line.x action=close",
    LINE + "length=0.1\nnew fuse.f monitoredobj=line.x ratedcurrent=100",
    WINDINGS + "conns=[delta wye] leadlag=euro %imag=2 %noloadloss=1",
    WINDINGS + "xrconst=y basefreq=50 taps=[1.05 0.97] ppm_antifloat=100",
    WINDINGS + "wdg=2 bus=c.1.2.3.4 rneut=2 xneut=1",
    WINDINGS + "conns=[delta wye] wdg=2 bus=c.1.2.3.4 rneut=0",
    WINDINGS + "\nopen transformer.x 1 1",
    WINDINGS + "windings=4 buses=[b c d e] kvs=[0.4 0.4 1 2] xscarray=[4 5 6 4 5 4]",
    FAR + "new autotrans.x buses=[b c] conns=[s w] kvs=[0.4 0.38] kvas=[90 90] xhx=3",
    "new capacitor.x bus1=b kv=0.4 numsteps=2 kvar=[10 20] states=[0 1] r=[1 1] harm=[5 7]",
    "new capacitor.x bus1=b kv=0.4 kvar=20 states=[0]",
    "new capacitor.x bus1=b bus2=b.4.4.4 kv=0.4 kvar=20",
    "new capacitor.x bus1=b kv=0.4 kvar=20 conn=delta xl=1",
    "new capacitor.x bus1=b cmatrix=[300|-50 300|-50 -50 200]",
    FAR + "new capacitor.x bus1=b bus2=c cuf=9000",
    "new reactor.x bus1=b kv=0.4 kvar=20 conn=delta rp=90",
    "new reactor.x bus1=b parallel=y rmatrix=[9|1 9|1 1 9] xmatrix=[7|2 7|2 2 7]",
    FAR + "new reactor.x bus1=b bus2=c z1=[0.1 0.2] z2=[0.2 0.1] z0=[0.3 0.5]",
    "new reactor.x bus1=b z1=[0 1e6] z0=[0.1 0.3]",
    "new reactor.x bus1=b.1 phases=1 r=2 lmh=20",
    "new fault.x bus1=b.2 bus2=b.3 r=3",
    "new fault.x bus1=b.2 r=3 ontime=5 temporary=y",
    "new fault.x bus1=b phases=3 gmatrix=[0.2|-0.1 0.2|-0.1 -0.1 0.2]",
    "new fault.x bus1=b phases=3 gmatrix=[0.2|0 0|0 0 0.1]",
]


def with_defined_currents(script):
    """OpenDSS never sets the injected current of a load that has an open conductor, and so adds
    whatever its memory held, as MALLOC_PERTURB_ shows. A solve as an impedance sets it to zero."""
    before, command, after = script.partition("\nopen load.x")
    if not command:
        return script
    model = re.search(r"load\.x .*model=(\d)", before)
    solved = f"edit load.x model=2\nsolve\nedit load.x model={model[1] if model else 1}"
    return f"{before}\n{solved}{command}{after}"


@pytest.mark.parametrize("text", CASES, ids=lambda text: text[-50:])
def test_it_gives_opendss_answer(write, tmp_path, text):
    path = write("f.dss", f'{FEEDER}set datapath="{tmp_path}"\n{text}')  # for what OpenDSS writes
    truth = Truth(write("truth.dss", with_defined_currents(path.read_text())))
    assert truth.error(dsse.power_flow(dsse.read_network(path))) < 1e-6


@pytest.mark.parametrize(
    "line",
    [
        "linecode=k length=300 units=ft",
        "geometry=g length=90 units=m",
        "spacing=s wires=[w w w w] length=0.1 units=km",
        "r1=0.1 x1=0.1 basefreq=50",
        "r1=0.1 x1=0.1 r0=0 x0=1e9",
    ],
)
def test_an_open_line_knows_its_law_when_closed(write, line):
    text = f"{FEEDER}{WIRES}new line.x bus1=lv bus2=b {line}\n"
    truth = Truth(write("closed.dss", text))
    truth.dss.Circuit.SetActiveElement("line.x")
    want = np.array(truth.dss.CktElement.YPrim()).view(complex).reshape(6, 6)
    network = dsse.read_network(write("open.dss", text + "open line.x 1"))
    law = network.grid.elements["line.x"].closed_law
    found = law.incidence.T @ np.linalg.solve(law.impedance_ohm, law.incidence) + law.shunt_s
    assert found == pytest.approx(want, rel=1e-9)


@pytest.mark.parametrize(
    ("command", "same"),
    [("estimate", "allocateloads"), ("solveall", "solve"), ("capacity 0.5 0.1",) * 2],
)
def test_a_command_that_changes_the_loads_or_the_time_is_run(write, command, same):
    text = f"{FEEDER}{LOAD}xfkva=50\n{METER}{STORE}%stored=21 state=discharging\nsolve\n"
    text += "set mode=daily number=2\n" * (same == "solve")
    truth = Truth(write("same.dss", text + same))
    assert truth.error(dsse.power_flow(dsse.read_network(write("f.dss", text)))) > 1e-3
    assert truth.error(dsse.power_flow(dsse.read_network(write("f.dss", text + command)))) < 1e-6


@expects(NO_POWER_FLOW)
@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LOAD + "\nopen load.x 1 4", r"load\.x .* neutral open"),
        (LOAD + "bus1=b.1.2.3.4 rneut=0", r"load\.x .* rneut"),
        (PV + "controlmode=gfm", r"pvsystem\.x .* grid-forming"),
        (STORE + "dynadll=x.so", "dynadll loads a program"),
        (GENERATOR + "shaftmodel=x.so", "shaftmodel loads a program"),
        (SOURCE + "\nopen vsource.x 1 2", r"vsource\.x has an open conductor"),
        (SOURCE + "z0=[0 1e9] sequence=zero", r"vsource\.x .* sequence=zero"),
        (f"set allowduplicates=y\n{LOAD}\n{LOAD}kw=3", r"load\.x is defined twice"),
        ("new isource.x bus1=b amps=1", r"isource\.x cannot"),
        ("new indmach012.x bus1=b kv=0.4 kw=5 kva=9", r"indmach012\.x cannot"),
        ("new gicline.x bus1=b bus2=c r=1", r"gicline\.x cannot"),
        ("new gictransformer.x bush=b r1=9", r"gictransformer\.x cannot"),
        ("new gicsource.l volts=1", r"gicsource\.l cannot"),
        ("new vsconverter.x bus1=b.1.2.3.4 kvac=0.4", r"vsconverter\.x cannot"),
        ("new vccs.x bus1=b.1 prated=300 vrated=230", r"vccs\.x cannot"),
        ("new upfc.x bus1=b.1 bus2=c.1", r"upfc\.x cannot"),
    ],
)
def test_it_is_refused_by_name(write, text, message):
    with pytest.raises(dsse.NetworkError, match=message):
        dsse.read_network(write("f.dss", FEEDER + text))
