"""One robot's drivers, run on its host: drive.py FOLDER ROBOT.

It publishes the robot's sensors in real time, from the second that FOLDER/start names, and saves
what its localizer says. So nothing but the localizers' own traffic crosses the network.
"""

import pickle
import sys
import time
from pathlib import Path

import rclpy
from geometry_msgs.msg import PoseWithCovarianceStamped

from lie_ekf_msgs.msg import Status
from lie_ekf_nodes import qos

sys.path.append(str(Path(__file__).resolve().parents[4] / "scripts"))
from lie_ekf_harness.feed import advertise, in_real_time, take_all


def main(folder, robot):
    types, records = pickle.loads((folder / f"{robot}.input").read_bytes())
    rclpy.init(args=[])
    node = rclpy.create_node("drivers", namespace=robot, start_parameter_services=False)
    publishers = advertise(node, types, qos.SENSOR)
    subscriptions = {
        name: node.create_subscription(message_type, f"lie_ekf/{name}", [].append, qos.SENSOR)
        for name, message_type in (("pose", PoseWithCovarianceStamped), ("status", Status))
    }
    while not all(publisher.get_subscription_count() for publisher in publishers.values()):
        time.sleep(0.05)
    (folder / f"{robot}.ready").touch()
    while not (folder / "start").exists():
        time.sleep(0.05)

    heard = {name: [] for name in subscriptions}
    shift = int((folder / "start").read_text()) - int(records[0][2])
    for count, (topic, message) in enumerate(in_real_time(records, shift), 1):
        publishers[topic].publish(message)
        if count % 40 == 0 or count == len(records):
            for name, subscription in subscriptions.items():
                heard[name] += [data for data, _ in take_all(subscription)]
    (folder / f"{robot}.output").write_bytes(pickle.dumps(heard))
    node.destroy_node()
    rclpy.shutdown()


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2])
