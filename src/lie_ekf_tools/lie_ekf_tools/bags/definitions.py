"""Field lists of other projects' messages, for machines that lack their packages.

This file imports nothing, so that set-up can read it with `runpy.run_path` before anything is
installed.
"""

__all__ = ["FOREIGN_MESSAGES"]

FOREIGN_MESSAGES = {
    "tf2_msgs/msg/TFMessage": ("geometry_msgs/TransformStamped[] transforms",),
    "ros2_aruco_interfaces/msg/ArucoMarkers": (
        "std_msgs/Header header",
        "int64[] marker_ids",
        "geometry_msgs/Pose[] poses",
    ),
    "aruco_msgs/msg/Marker": (
        "std_msgs/Header header",
        "uint32 id",
        "geometry_msgs/PoseWithCovariance pose",
        "float64 confidence",
    ),
    "aruco_msgs/msg/MarkerArray": ("std_msgs/Header header", "aruco_msgs/Marker[] markers"),
    "aruco_opencv_msgs/msg/MarkerPose": ("uint16 marker_id", "geometry_msgs/Pose pose"),
    "aruco_opencv_msgs/msg/BoardPose": ("string board_name", "geometry_msgs/Pose pose"),
    "aruco_opencv_msgs/msg/ArucoDetection": (
        "std_msgs/Header header",
        "aruco_opencv_msgs/MarkerPose[] markers",
        "aruco_opencv_msgs/BoardPose[] boards",
    ),
    "apriltag_msgs/msg/Point": ("float64 x", "float64 y"),
    "apriltag_msgs/msg/AprilTagDetection": (
        "string family",
        "int32 id",
        "int32 hamming",
        "float32 goodness",
        "float32 decision_margin",
        "apriltag_msgs/Point centre",
        "apriltag_msgs/Point[4] corners",
        "float64[9] homography",
    ),
    "apriltag_msgs/msg/AprilTagDetectionArray": (
        "std_msgs/Header header",
        "apriltag_msgs/AprilTagDetection[] detections",
    ),
}
