"""A large feeder's normal equations are kept in parts. Here a small one's are, by force."""

from contextlib import closing
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import dsse_opt as dsse
from dsse_opt.calibration.calibration import _blocks
from dsse_opt.calibration.priors import KINDS, starting_correction
from dsse_opt.estimation import fitting, posterior
from dsse_opt.estimation.fitting import Fitting, MoreColumns
from dsse_opt.estimation.posterior import Posterior
from dsse_opt.estimation.settings import Settings
from dsse_opt.measurements.pseudo import StandIns
from dsse_opt.measurements.snapshot_store import SnapshotStore
from dsse_opt.solvers.shared_parameters import Columns
from tests import spoiled

POLES = 48
MOVES = {"transformer.t7": 3, "transformer.t30": 2}


def feeder_script():
    """Three spurs, one behind a regulator, and a service transformer on each pole. Only the
    substation and the customers read a voltage, so the taps around the regulated spur can move
    together unseen."""
    lines = [
        "new circuit.poles basekv=33 pu=1.02 bus1=sourcebus",
        "new transformer.head buses=[sourcebus mv] conns=[delta wye] kvs=[33 11] kvas=[3000 3000]",
        "new transformer.regulator buses=[mv boosted] kvs=[11 11] kvas=[3000 3000] xhl=0.1",
        "new linecode.main nphases=3 r1=1.2 x1=0.4 r0=1.5 x0=1.4 c1=0 c0=0 units=km",
        "new linecode.drop nphases=1 r1=0.6 x1=0.09 r0=0.6 x0=0.09 units=km",
    ]
    for k in range(POLES):
        before = f"p{k - 1}" if k % 16 else ("mv" if k else "boosted")
        lines += [
            f"new line.m{k} bus1={before} bus2=p{k} linecode=main length=2 units=km",
            f"new transformer.t{k} phases=1 buses=[p{k}.{k % 3 + 1} x{k}.1] kvs=[6.35 0.24] ",
            "~ kvas=[50 50] xhl=2 %imag=0.5 %noloadloss=0.2",
            f"new line.s{k} phases=1 bus1=x{k}.1 bus2=h{k}.1 linecode=drop length=20 units=m",
            f"new load.h{k} bus1=h{k}.1 phases=1 kv=0.24 kw=10 pf=0.97",
        ]
    return "\n".join([*lines, "set voltagebases=[33 11 0.416]", "calcvoltagebases", ""])


@pytest.fixture(scope="module")
def poles(tmp_path_factory):
    master, rng = tmp_path_factory.mktemp("poles") / "master.dss", np.random.default_rng(0)
    master.write_text(feeder_script())
    edits = [f"edit {name} wdg=1 bus=p{name[13:]}.{phase}" for name, phase in MOVES.items()]
    readings = spoiled.days(master, edits, rng, rng.gamma(2, 6, (30, POLES))).readings
    return dsse.read_network(master), readings[readings.element != "load.h20"]


def force_parts(patch):
    patch.setattr(fitting, "MOST_DENSE_VALUES", 0)
    patch.setattr(fitting, "PART_VALUES", 10)


@pytest.fixture(scope="module", params=["plain", "shared errors"])
def both(request, poles):
    """The correction, its priors, and the same equations dense and in parts."""
    (network, readings), rng = poles, np.random.default_rng(0)
    stand_ins = StandIns(Settings.checked(network, reference=None, pseudo=True).pseudo)
    with closing(SnapshotStore(_blocks(network, readings, {}, [], [], []), stand_ins)) as archive:
        start = starting_correction(network, archive, KINDS)
        if request.param == "plain":
            start = replace(start, errors=replace(start.errors, levels={}))
        options = [
            (item, other_phase)
            for item in start.phases
            for other_phase in item.options
            if other_phase != item.phase
        ]
        priors = np.array([item.sigma for item in (*start.parameters, *start.lasting)])
        start = start.with_values(0.01 * priors * rng.normal(size=len(priors)))
        fit = Fitting(replace(start, options=tuple(options)), archive, "balanced")
        solved, numbers = fit.solved(np.arange(3)), np.arange(6)
        soft, hard = (
            Columns(rng.choice(height, 6, replace=False), numbers % 4, size * rng.random((3, 6)))
            for height, size in ((len(fit.seen), 1), (len(fit.plain.law_scale), 1e-4))
        )
        dense = fit.normal_equations_with(solved, MoreColumns(soft, hard, 4))
        with pytest.MonkeyPatch.context() as patch:
            force_parts(patch)
            in_parts = fit.normal_equations_with(solved, MoreColumns(soft, hard, 4))
    assert sum(bool(part.children) for part in in_parts._parts) > 1
    assert in_parts._unseen.changes.size
    return fit.correction, priors * rng.uniform(0.5, 2, len(priors)), dense, in_parts


def assert_same(got, want):
    assert got == pytest.approx(want, rel=1e-6, abs=1e-6 * np.abs(want).max())


def test_the_equations_in_parts_are_the_dense_ones(both):
    _, _, dense, in_parts = both
    start, change = 0.01 * np.random.default_rng(0).normal(size=(2, dense.width))
    assert_same(in_parts.slopes, dense.slopes)
    assert_same(in_parts.costs_by_half(start, change), dense.costs_by_half(start, change))
    assert_same(in_parts.disagreement(change, 1e-6), dense.disagreement(change, 1e-6))
    curvatures = in_parts._curvatures()
    assert (curvatures > 0).mean() > 2 / 3
    assert_same(curvatures, dense._curvatures() * (curvatures > 0))


def test_the_posterior_in_parts_is_the_dense_one(both, monkeypatch):
    correction, priors, *equations = both
    want, got = (Posterior(problem, correction, priors, 1.5) for problem in equations)
    options, every = np.random.default_rng(0).random(len(want.rest)), np.arange(len(priors))
    assert_same(got.rest, want.rest)
    assert_same(got.sigmas / want.sigmas, np.ones(len(priors)))
    assert_same(got.mean() / want.sigmas, want.mean() / want.sigmas)
    assert_same(got.with_values_following(options), want.with_values_following(options))
    units, covariance = np.outer(want.sigmas, want.sigmas), want.covariance(every)
    assert_same(got.covariance(every) / units, covariance / units)

    monkeypatch.setattr(posterior, "_DRAWS", 10**4)
    draws = got.draws(np.zeros((len(priors), 0)), [2.0]) / np.append(want.sigmas, 1)[:, None]
    assert_same(draws @ draws.T, linalg.block_diag(covariance / units, 4))

    held = every % 3 == 0
    given = want.given(want.mean(), held, 0.1 * priors) / want.sigmas
    for most in (0, len(priors)):
        monkeypatch.setattr(posterior, "_MOST_HELD", most)
        for problem in (want, got):
            assert_same(problem.given(want.mean(), held, 0.1 * priors) / want.sigmas, given)


def test_a_calibration_in_parts_finds_moved_transformers(poles, monkeypatch):
    force_parts(monkeypatch)
    monkeypatch.setattr(fitting, "MOST_SNAPSHOTS_IN_PARTS", 12)
    calibration = dsse.calibrate(*poles, progress=False)
    changed = calibration.corrections.query("changed")
    assert pd.Series(changed.estimated.to_numpy(), changed.element).to_dict() == MOVES
    assert calibration.summary["snapshots_fitted"] == 12
    assert not calibration.summary["warnings"]
