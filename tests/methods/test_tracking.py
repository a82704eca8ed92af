import gc
import tracemalloc
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import dsse_opt as dsse
from dsse_opt.cli import main
from tests.opendss import network_of, truth_of

PMUS = dsse.PMUs(elements=["bus.675", "bus.634", "bus.646"], relative=2e-4, angle_deg=0.01)
POWERS = dsse.SmartMeters(quantities=["p", "q"], power_relative=0.2)


@pytest.mark.parametrize("name", ["mesh", "transformers"])
def test_the_first_estimate_is_the_huber_optimum(name):
    truth, network = truth_of(name), network_of(name)
    assert truth.error(dsse.Tracker(network).solve(truth.readings())) < 1e-5


@pytest.fixture(scope="module")
def ramp(ieee13):
    """Loads that rise steadily. Powers arrive once; then only the PMUs do."""
    powers = dsse.power_flow(ieee13).injections.query("element.str.startswith('load')")
    powers = (powers.p_kw + 1j * powers.q_kvar).groupby(powers.element).sum()
    networks = [
        ieee13.with_powers((powers * factor).to_dict()) for factor in np.linspace(0.7, 1, 40)
    ]
    return [
        dsse.simulate(network, [PMUS] if step else [PMUS, POWERS], noise=False)
        for step, network in enumerate(networks)
    ]


def follow(tracker, ramp):
    states = [(tracker.update(step.readings), step.truth) for step in ramp]
    return np.mean(
        [(got.voltages.vm_pu - want.voltages.vm_pu).abs().max() for got, want in states[10:]]
    )


def test_it_follows_a_ramp_and_prediction_helps(ieee13, ramp):
    errors = [
        follow(dsse.Tracker(ieee13, predictions=count, corrections=1, reference="fixed"), ramp)
        for count in (0, 10)
    ]
    standing_still = (ramp[0].truth.voltages.vm_pu - ramp[25].truth.voltages.vm_pu).abs().max()
    assert errors[1] < errors[0] < standing_still / 5


def test_a_prediction_step_is_worth_a_correction_on_a_steady_ramp(ieee13, ramp):
    neither, before, after = (
        follow(dsse.Tracker(ieee13, predictions=p, corrections=c, gamma=1, reference="fixed"), ramp)
        for p, c in ((0, 1), (9, 1), (0, 10))
    )
    assert before == pytest.approx(after, rel=0.02)
    assert before < 0.7 * neither


def test_predicting_ahead_foresees_the_next_state_and_changes_no_estimate(ieee13, ramp):
    ahead, plain = (dsse.Tracker(ieee13, predictions=50, reference="fixed") for _ in range(2))
    with pytest.raises(dsse.InputError, match="no readings yet"):
        ahead.predict()
    for step, (now, following) in enumerate(pairwise(ramp[:12])):
        state = ahead.update(now.readings)
        assert np.array_equal(state.vector, plain.update(now.readings).vector)
        for _ in range(step % 3):  # not at all, once or twice
            stale, foreseen = (
                (got.voltages.vm_pu - following.truth.voltages.vm_pu).abs().mean()
                for got in (state, ahead.predict())
            )
            assert foreseen < 0.7 * stale


def test_old_values_are_held_and_new_meters_join(ieee13, ramp):
    tracker = dsse.Tracker(ieee13)
    with pytest.raises(dsse.InputError, match="no readings yet"):
        tracker.update()
    first = tracker.update(ramp[0].readings).voltages
    pd.testing.assert_frame_equal(tracker.update().voltages, first, atol=1e-6)
    tracker.update(ramp[0].readings[:1].assign(phase="A", value=2400.0))
    assert tracker.result().residuals.value.tolist() == [2400, *ramp[0].readings.value[1:]]
    tracker.update(ramp[0].readings[:1].assign(element="bus.632"))
    assert len(tracker.result().residuals) == len(ramp[0].readings) + 1
    for _ in range(2):  # the second time its layout is familiar
        tracker.update(ramp[1].readings)
        with pytest.raises(dsse.MeasurementError, match="sigma is zero"):
            tracker.update(ramp[1].readings.assign(sigma=0.0))


@pytest.mark.parametrize("are_reused", [True, False])
def test_memory_does_not_grow_with_the_stream(ieee13, ramp, are_reused):
    if are_reused and not pd.__version__.startswith("2."):
        pytest.skip("with pandas 3, memory does grow when the same tables are passed again")
    tracker, sizes = dsse.Tracker(ieee13), []
    tracker.update(ramp[0].readings)
    arriving = [{n: c.to_numpy() for n, c in step.readings.items()} for step in ramp[1:40]]
    tracemalloc.start()
    for _ in range(2):
        for step in range(600):
            k = step % 39
            tracker.update(ramp[1 + k].readings if are_reused else pd.DataFrame(arriving[k]))
        gc.collect()
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[1] - sizes[0] < 600 * 30  # less than one float object for each step


@pytest.mark.parametrize("method", ["two-step", "matrix-completion", "tracking"])
def test_the_command_line(tmp_path, readings, method, capsys):
    readings.to_csv(tmp_path / "m.csv", index=False)
    words = [
        "estimate",
        "ieee13",
        str(tmp_path / "m.csv"),
        "--out",
        str(tmp_path),
        "--method",
        method,
    ]
    assert main(words) == 0
    assert pd.read_csv(tmp_path / "voltages.csv").vm_pu.min() == pytest.approx(0.974, abs=0.003)
    assert main([*words, "--formulation", "acp"]) == 2
    assert "does not take formulation='acp'" in capsys.readouterr().err
