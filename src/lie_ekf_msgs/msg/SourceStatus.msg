# The same record for every source.

# The source's topic.
string name
# imu, odometry, camera, pose, neighbour or teammate. A teammate is in this robot's team exactly
# while its last_reason is "fused".
string kind
# 0 OK, 1 WARN, 2 ERROR, as in diagnostic_msgs.
uint8 level
string message

uint64 received
# Every verdict so far: counts[i] measurements had reasons[i].
string[] reasons
uint64[] counts
string last_reason
# Zero until something was fused.
builtin_interfaces/Time last_fused

# Of the last measurement tested: rotation (rad) before position (m), or velocity (m/s).
float64[] innovation
# Its squared Mahalanobis distance over the gate; above 1 is rejected. NaN before the first.
float64 test_ratio
