"""The localizer's parts, each by itself."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

from lie_ekf_core.fleet import parse_fleet
from lie_ekf_core.kernel.types import SensorNoise
from lie_ekf_core.localizer.estimator import excitation
from lie_ekf_core.localizer.estimator.following import OneWayGraph
from lie_ekf_core.localizer.estimator.member import imu_noise
from lie_ekf_core.localizer.frontend import packing
from lie_ekf_core.localizer.frontend.imu import ImuReading
from lie_ekf_core.localizer.frontend.inputs import Inputs
from lie_ekf_core.localizer.frontend.record_builder import RecordBuilder
from lie_ekf_core.localizer.frontend.stand_in import StandIn
from lie_ekf_core.localizer.frontend.wheels import WheelReading
from lie_ekf_core.localizer.integrity.bank import FaultBank
from lie_ekf_core.localizer.integrity.blame import Blame
from lie_ekf_core.localizer.integrity.dissent import Dissent
from lie_ekf_core.localizer.integrity.monitor import Monitor
from lie_ekf_core.localizer.integrity.relocalization import PoseHypothesis, Quorums, Relocalization
from lie_ekf_core.localizer.integrity.zero_velocity import ZeroVelocityDetector
from lie_ekf_core.localizer.team.roster import Roster
from lie_ekf_core.localizer.team.writer import Writer
from lie_ekf_core.models import state
from lie_ekf_core.models.inertial import BLIND, INERTIAL, STILL, WHEELS
from lie_ekf_core.models.record import HEALTH, TROUBLED, WIDTH, halves
from lie_ekf_core.results import Reason, Role
from lie_ekf_core.sources.checks import Refusal

FLEET = parse_fleet({"robots": {name: {} for name in "abcde"}, "team_size": 3})
ROBOT, NOISE = FLEET.robots["a"], imu_noise(FLEET.robots["a"], FLEET.gravity)


class Bench:
    """A frontend and its monitor, whose filter always says that the robot is at rest."""

    def __init__(self):
        def at_rest():
            return state.pack(np.eye(4), *np.zeros((3, 3))), 1e-6 * np.eye(15)

        self.inputs = inputs = Inputs(FLEET, ROBOT, 0, None)
        sensors = SensorNoise(NOISE.gyro**2, NOISE.accel**2, 0.02, 0.0, True, True)
        stand_in = StandIn(NOISE.gravity, at_rest)
        self.builder = RecordBuilder(
            inputs.imu, inputs.wheels, sensors, stand_in, at_rest, 100.03, 0.4
        )
        blame = Blame(inputs.wheels.log, inputs.imu.log, inputs.imu.log)
        bank = FaultBank(ROBOT, NOISE, np.array((0, 0, 9.81)), blame)
        self.monitor = Monitor(self.builder, bank, ZeroVelocityDetector(NOISE, at_rest))
        self._rng, self._tick = np.random.default_rng(0), 10003

    def run(self, seconds, speed=0.0, imu=True, wheels=True):
        """Gives the records that closed."""
        before, rng = len(self.monitor.records), self._rng
        for self._tick in range(self._tick + 1, self._tick + 1 + round(100 * seconds)):  # noqa: B020
            stamp = self._tick / 100 + 0.002
            if imu:
                gyro, accel = rng.normal(0, 0.01, 3), rng.normal((0, 0, NOISE.gravity), 0.2)
                self.builder.add_imu(ImuReading(stamp, tuple(gyro), tuple(accel), True))
            if wheels and self._tick % 2:
                self.builder.add_wheels(
                    WheelReading(stamp, (speed, 0, 0), (1.4e-4,) * 3, (0, 0, 0), 0.0)
                )
            while self.builder.newest >= self.builder.due:
                self.monitor.close(stamp - 0.4)
        return list(self.monitor.records)[before:]


def kinds(records):
    return {half.motion.kind for record in records for half in halves(record)}


def test_records_follow_each_other_on_tenths_of_a_second_whatever_is_missing():
    bench = Bench()
    assert kinds(bench.run(1.0, 0.3)[1:]) == {INERTIAL}
    assert kinds(bench.run(1.0, 0.3, imu=False)[2:]) == {WHEELS}
    bench.run(50.0, imu=False, wheels=False)
    after = bench.run(1.0, 0.3)
    assert BLIND in kinds(after) and len(after) < 14 and kinds(after[-5:]) == {INERTIAL}
    records = list(bench.monitor.records)
    assert [record.start for record in records[1:]] == [record.end for record in records[:-1]]
    assert all(record.end == round(record.end, 1) for record in records)


def test_a_robot_stands_after_half_a_second_and_is_found_to_have_set_off_earlier():
    bench = Bench()
    records = bench.run(2.0)
    assert kinds(records[:4]) <= {INERTIAL, BLIND} and kinds(records[7:]) == {STILL}
    bench.run(0.02, 0.2)
    bench.monitor.check_wheels()
    assert kinds(records[-5:]) == {INERTIAL} and kinds(records[7:12]) == {STILL}


def test_wheels_that_start_without_the_body_are_corrected_and_named():
    bench = Bench()
    bench.run(3.0)
    last = bench.run(2.0, 0.4)[-1]
    assert all(abs(half.wheels.velocity[0]) < 0.1 for half in halves(last))
    assert last.motion[HEALTH] == TROUBLED
    assert [p.reason for p in bench.inputs.wheels.log.problems(math.nan, None)] == [
        Reason.WHEEL_SLIP
    ]


def test_a_message_repeats_the_last_records_and_reads_back():
    bench = Bench()
    writer = Writer(ROBOT, bench.monitor.recent, (0.0, 0.0, -0.1))
    for count in (2, 8):
        records = bench.run(0.3 if count == 2 else 2.0, 0.3)
        mounts, motion, _ = writer.seal()
        assert len(motion) == count * WIDTH and writer.newest == round(10 * records[-1].end)
        assert packing.checked_motion(motion)[-1] == pytest.approx(records[-1].motion)
    assert mounts[:3].tolist() == pytest.approx((0, 0, -0.1))
    with pytest.raises(Refusal, match="not finite"):
        packing.checked_motion(motion * np.float32("nan"))


def point(stamp, target, seen, actual):
    places = np.array((*seen, 0.0)), np.array((*actual, 0.0))
    return PoseHypothesis(stamp, target, True, False, np.zeros(360), *places, 0.03, 0.0)


def test_one_point_gives_no_pose_and_a_second_gives_the_heading():
    relocalization = Relocalization(Quorums(), located=False)
    assert not any(relocalization.add(point(k / 10, 1, (1, 0), (5, 6)), True) for k in range(9))
    move = relocalization.add(point(1.0, 2, (3, 0), (5, 8)), True)
    assert move.yaw == pytest.approx(math.pi / 2) and move.covariance[0, 0] < 0.1**2


def test_a_confirmed_pose_gives_way_only_to_a_lasting_majority():
    def first_move(passes_between):
        relocalization = Relocalization(Quorums(), located=True)
        relocalization.confirm(True)
        for k in range(50):
            if relocalization.add(point(k / 10, k % 2, (k % 2, 0), (k % 2, 3)), False):
                return k / 10
            for _ in range(passes_between):
                relocalization.confirm(True)

    assert first_move(0) == pytest.approx(2.0) and first_move(1) is None


@pytest.mark.parametrize(("others", "outvoted"), [((1,), False), ((1, 2), True)])
def test_it_takes_two_markers_to_outvote_one(others, outvoted):
    dissent = Dissent()
    for stamp in np.arange(20) / 10:
        for marker in (*others, 9):
            dissent.note(stamp, "camera", marker, 50.0 if marker == 9 else 0.3)
    assert (dissent.is_outvoted(9), dissent.is_split(stamp)) == (outvoted, not outvoted)


def test_a_calibration_is_learnt_only_from_a_motion_that_reveals_it():
    def revealed(twist):
        judge = excitation.Excitation()
        hidden = [judge.hidden(twist) for _ in range(60)]
        return [excitation._ALL - each for each in (hidden[0], hidden[-1])]

    assert revealed((0.0,) * 6) == [set(), set()]
    starting, steady = revealed((0, 0, 0, 0.3, 0, 0))
    assert steady == {"scale", "direction", "camera rotation"}
    assert starting == steady | {"delay", "rotation"}


def test_a_neighbour_that_leans_on_us_is_not_followed():
    def report(upstream):
        return SimpleNamespace(upstream=upstream, covariance=np.eye(6), anchor_stamp=1.0)

    graph = OneWayGraph("a")
    assert graph.objection("b", report(("c",)), 100.0, 1.0) is None
    assert graph.objection("b", report(("c", "a")), 100.0, 1.0) is Reason.NEIGHBOUR_DOWNSTREAM


def test_a_team_is_of_contacts_and_theirs_unless_the_whole_fleet_fits():
    def heard(*contacts):
        return SimpleNamespace(last=SimpleNamespace(stamp=1.0, role=Role.LEADER, contacts=contacts))

    teammates = {"b": heard(), "c": heard("e"), "d": heard(), "e": heard("d")}
    roster = Roster(FLEET, "a", teammates)
    for stamp in (0.5, 0.6):
        roster.update(1.0, ())
        assert not roster.wanted  # One sighting may be a wrong id.
        roster.note("c", stamp, True)
    roster.update(1.0, ())
    assert roster.chosen == ["c", "e"]
    roomy = Roster(parse_fleet({"robots": {name: {} for name in "abcde"}}), "a", teammates)
    assert roomy.wanted == set("bcde")
