"""A changed fleet file, taken up by a running localizer."""

import re

import numpy as np
import yaml
from nav_msgs.msg import Odometry
from std_srvs.srv import Trigger
from tf2_msgs.msg import TFMessage

from lie_ekf_core.ros_fields import raw_transform, seconds
from lie_ekf_tools.simulator.flaws import Flaws


def reload(ros):
    client = ros.node.create_client(Trigger, "/limo1/lie_ekf/reload")
    ros.wait(client.service_is_ready, "the service")
    answer = client.call_async(Trigger.Request())
    ros.wait(answer.done, "its answer")
    return answer.result()


def test_a_bad_file_leaves_the_old_in_force_and_a_good_one_is_taken_up(ros, simulated):
    fleet = simulated()
    odometry = ros.record(Odometry, "/limo1/lie_ekf/odom")
    fleet.start()
    fleet.localize()

    fleet.path.write_text(yaml.safe_dump({**fleet.description, "gravty": 9.8}))
    answer = reload(ros)
    assert not answer.success and "gravty" in answer.message and "stays in force" in answer.message
    fleet.feed.play(3.0)
    assert fleet.error() < 0.05

    for marker in fleet.description["markers"].values():
        marker["xyz"] = np.add(marker["xyz"], (0, 0, 0.1 * ("robot" not in marker))).tolist()
    fleet.path.write_text(yaml.safe_dump(fleet.description))
    assert reload(ros).success
    fleet.feed.connect()
    fleet.feed.until(lambda: abs(fleet.error() - 0.1) < 0.02, "a pose 10 cm higher", 5.0)
    fleet.feed.play(1.0)
    assert not fleet.status().problems and ros.node.count_publishers("/limo1/lie_ekf/pose") == 1

    assert np.linalg.norm(path_of(odometry)[-1]) > 0.3, "the odom frame began anew"


def path_of(odometry):
    return np.array([(m.pose.pose.position.x, m.pose.pose.position.y) for m in odometry])


def test_a_reload_under_way_keeps_what_was_learnt_and_pauses_nothing(ros, simulated):
    fleet = simulated(flaws=Flaws(), radius=1.7, ceiling_markers=6)
    odometry, tf = ros.record(Odometry, "/limo1/lie_ekf/odom"), ros.record(TFMessage, "/tf")
    feed = fleet.start()
    feed.until(lambda: tf, "map -> odom")

    def scale():
        words = fleet.source("/limo1/odom").message
        return np.array(re.search(r"; scale (\S+) ± ([\d.]+)", words).groups(), float)

    feed.until(lambda: scale()[1] < 1.5, "a scale that has been learnt")
    before = scale()
    fleet.description["markers"][77] = {"size": 0.1, "xyz": [9, 9, 1]}
    fleet.description["robots"]["limo1"]["pose_sources"] = [{"topic": "/mocap"}]
    fleet.path.write_text(yaml.safe_dump(fleet.description))
    client = ros.node.create_client(Trigger, "/limo1/lie_ekf/reload")
    feed.until(client.service_is_ready, "the service")
    # On this site markers move the transform by centimetres at any time, which would hide a jump.
    feed.edit = lambda record: [] if record[0].endswith("aruco_markers") else [record]
    feed.play(0.6)
    odometry.clear(), tf.clear()
    feed.play(0.5)
    answer = client.call_async(Trigger.Request())
    feed.until(answer.done, "its answer")
    feed.play(0.4)
    after = scale()
    feed.play(1.5)

    assert answer.result().success and fleet.source("/mocap")
    # It goes on learning meanwhile, and the status is up to a second old.
    assert after[1] < 1.05 * before[1] and abs(after[0] - before[0]) < before[1] / 2
    links = [message.transforms[0] for message in tf]
    for messages, longest in ((odometry, 0.045), (links, 0.15)):
        stamps = [seconds(each.header.stamp) for each in messages]
        assert np.diff(stamps).max() < longest and stamps[-1] - stamps[0] > 2
    stamps = [seconds(each.header.stamp) for each in odometry]
    speeds = np.linalg.norm(np.diff(path_of(odometry), axis=0), axis=1) / np.diff(stamps)
    assert abs(speeds - 0.3).max() < 0.03
    assert abs(np.diff([raw_transform(link.transform) for link in links], axis=0)).max() < 0.01
