"""One module a command, each with `add_arguments(parser)` and `run(args) -> exit status`."""

__all__ = ["BAG_HELP", "COMMANDS"]

BAG_HELP = "a rosbag2 folder, or a .mcap, .db3 or ROS 1 .bag file"

COMMANDS = {
    "demo": "localize three simulated robots together and alone, and write a report",
    "init": "write a starting fleet file from what a bag holds",
    "markers": "write a PDF of a fleet file's markers, to print",
    "survey": "measure the markers' places and the robots' calibration from a drive",
    "check": "examine a fleet file, and a bag against it",
    "calibrate": "measure an IMU's biases and noise from a standing robot",
    "replay": "localize every robot of a fleet file from a bag",
    "simulate": "write a bag, a fleet file and truth for a scenario",
}
