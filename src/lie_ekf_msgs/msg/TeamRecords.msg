# What a robot tells its teammates, ten times a second: its measurements, not its conclusions.
# Record n covers the time from (n - 1) / 10 to n / 10 s. The last few are sent again each time, so
# that a lost message loses nothing. Vectors are in the base's axes, and in SI units.

# The end of the newest record, and the world frame.
std_msgs/Header header
string robot

# As in Estimate.
uint64 session
uint32 epoch
uint8 mode
uint8 role
builtin_interfaces/Time anchor_stamp

# Records from this time on that say that the robot stood were mistaken.
builtin_interfaces/Time moving_since
# A sighting is in a record that ends at most this long (s) after the image.
float32 lateness
# The robots that it has lately seen, or been seen by; at most 16.
string[] contacts

# The number of the newest record.
int64 newest

# Placements relative to the IMU's origin: the base (3), the wheels' point (3), and then each camera
# of the fleet file and each other shared source (position 3, quaternion 4; zero until it is known).
float32[] mounts

# 46 numbers a record, the oldest record first; at most 10 records. Where a sensor is outvoted, its
# error has been taken off and its noise raised.
#   0      0: all is well; 1: learn no calibration now; 2: the same, from earlier releases
#   1-6    the gyro's and the accelerometer's squared noise densities, beyond the fleet file's
#   7-11   the gyro's reading (3) and the wheels' (2), without their noise
#   12-17  covariance inflation: sigma of velocity, how long that lasted, and sigmas of position, tilt,
#          gyro bias and accelerometer bias
#   18-31  the first half of the record, and 32-45 the second:
#          its kind (0 by the IMU, 1 standing, 2 by the wheels alone, 3 blind), the mean gyro (3)
#          and accelerometer (3), the mean of the wheel samples that passed (3), its variances
#          (3; zero if there was none), and their mean time as a share of the half. By the wheels
#          alone, the accelerometer's three are the turn rate's noise density, the speed, and zero
float32[] motion

# 13 numbers a sighting; at most 80 sightings.
#   0      the record that it came in, counted back from the newest
#   1      its stamp, less the end of that record
#   2, 3   the camera's place in the fleet file's list, and the marker's id
#   4-10   the marker in the optical frame: position, quaternion
#   11, 12 the corners' white and time-correlated sigmas, in pixels over the focal length
# For a shared source that is no camera, 2 is its place after the cameras, 3 its target or NaN, 4-11
# its values followed by NaN, and 12 the place of the robot seen among the sorted names, or -1.
float32[] sightings

# The published pose of the IMU's origin, with the base's axes, at about the header's stamp: the
# time from that stamp (1), position (3), quaternion (4), and the lower Cholesky factor of the
# covariance of a right perturbation, rotation first, row by row (21). Empty while there is no pose.
float64[] pose

# Twice a second, and in each message while its pose is new, for a team that it joins: its state at its delayed horizon, and the lower Cholesky
# factor of that state's covariance, row by row. The state is the rotation matrix (9), position,
# velocity, the gyro's and the accelerometer's bias, then what its tolerances let it learn: the
# gyro's scale (1), the IMU's rotation (3), the wheels' scale (2), pivot (2) and direction (1), and
# each camera's rotation (3) and delay (1), and other sources' calibrations.
builtin_interfaces/Time state_stamp
float64[] state
float32[] state_root
