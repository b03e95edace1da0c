from dataclasses import replace

import numpy as np
import pytest

from derdispatch.errors import SolverError
from derdispatch.model.dispatch import Dispatch
from derdispatch.model.powerflow import replay
from derdispatch.plants.live import LiveFeeder, replay_live
from helpers import make_case, unit
from regulated import FEEDERS, banked, day, plain_replay


def pushed(case, seed=0, kvar=120):
    sunny = Dispatch.unity_power_factor(case)
    return replace(
        sunny, pv_kvar=np.random.default_rng(seed).uniform(-kvar, kvar, sunny.pv_kw.shape)
    )


@pytest.mark.parametrize("kind", ["in series", "cogeneration", "kvar bank in steps"])
def test_each_replay_starts_afresh(tmp_path, kind):
    case = day(tmp_path, FEEDERS[kind])
    with LiveFeeder(case) as live:
        for seed in range(3):
            dispatch = pushed(case, seed)
            positions, voltage, _ = plain_replay(case, dispatch.injection_kva)
            found = live.replay(case, dispatch)
            end = [case.feeder.node_index["end", k] for k in (1, 2, 3)]
            assert (found.positions == positions).all()
            pu = np.abs(found.voltage[:, end]) / case.feeder.base_v[end]
            assert pu == pytest.approx(voltage, abs=1e-7)


@pytest.mark.parametrize("kind", ["in series", "kvar bank in steps", "between taps"])
def test_a_later_window_goes_on_from_its_start_positions(tmp_path, kind):
    case = day(tmp_path, FEEDERS[kind])
    dispatch = pushed(case)
    whole = replay_live(case, dispatch)
    assert np.ptp(whole.positions, axis=0).all()
    for step in range(1, case.steps):
        later = replace(case.window(step), start_positions=whole.positions[step - 1])
        rest = Dispatch(*(values[step:] for values in vars(dispatch).values()))
        assert (replay_live(later, rest).positions == whole.positions[step:]).all()


def test_a_tap_between_two_positions_stays_between_them(tmp_path):
    case = day(tmp_path, FEEDERS["between taps"])
    found = replay_live(case, pushed(case))
    assert found.positions % 1 == pytest.approx(0.002 / 0.00625)
    assert found.voltage == pytest.approx(replay(case.at(found.positions), pushed(case)), abs=1e-4)


def test_loads_follow_their_own_profiles(tmp_path):
    profiles = {"load": [1.0, 0.0, 0.5], "load:a": [0.2, 1.0, 0.0]}
    case = make_case(tmp_path, FEEDERS["each phase"], [unit()], profiles)
    found = replay_live(case, pushed(case))
    assert found.voltage == pytest.approx(replay(case.at(found.positions), pushed(case)), abs=1e-4)


def test_hunting_is_named_and_the_next_step_is_sound(tmp_path):
    # The bank's 240 kvar overshoot a band of 100 wherever the load needs 100 to 240.
    script = banked("type=kvar on=100 off=0")
    case = make_case(tmp_path, script, [unit()], {"load": [1.0, 0.5, 0.1, 1.0]})
    with pytest.raises(SolverError, match=r"hunt.*capacitor.bank.*11:00"):
        replay_live(case, Dispatch.idle(case))
    found = replay_live(case, Dispatch.idle(case), strict=False)
    assert list(found.problems) == [1]
    assert found.positions[[0, 2, 3], 0].tolist() == [1, 0, 1]


def test_a_step_with_no_power_flow_does_not_spoil_the_next(tmp_path):
    case = make_case(tmp_path, FEEDERS["ganged"], [unit()], {"load": [1.0, 1.0, 1.0]})
    collapsing = replace(Dispatch.idle(case), battery_kw=np.array([[0], [-5e3], [0]]))
    found = replay_live(case, collapsing, strict=False)
    assert list(found.problems) == [1] and np.isnan(found.voltage[1]).all()
    assert found.voltage[2] == pytest.approx(found.voltage[0], abs=1e-4)
