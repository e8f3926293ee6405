"""A changed fleet file, taken up by a running localizer."""

import numpy as np
import yaml
from nav_msgs.msg import Odometry
from std_srvs.srv import Trigger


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

    points = [(m.pose.pose.position.x, m.pose.pose.position.y) for m in odometry]
    assert np.linalg.norm(np.diff(points, axis=0), axis=1).max() < 0.15
    assert np.linalg.norm(points[-1]) > 0.3, "the odom frame began anew"
