<?xml version="1.0"?>
<package format="3">
  <name>lie_ekf_tools</name>
  <version>0.1.0</version>
  <description>The lie-ekf command: survey, replay, reports, checks, calibration and a simulator.</description>
  <maintainer email="maintainers@example.org">lie_ekf maintainers</maintainer>
  <license>Apache-2.0</license>

  <exec_depend>lie_ekf_core</exec_depend>
  <exec_depend>python3-matplotlib</exec_depend>
  <exec_depend>python3-numpy</exec_depend>
  <exec_depend>python3-opencv</exec_depend>
  <!-- Ubuntu 24.04 refuses pip outside a virtual environment, and all of `rosdep install` would
       fail. There, `make setup` installs rosbags. -->
  <exec_depend condition="$ROS_DISTRO == humble">python3-rosbags-pip</exec_depend>
  <exec_depend>python3-ruamel.yaml</exec_depend>
  <exec_depend>python3-scipy</exec_depend>
  <exec_depend>python3-tqdm</exec_depend>
  <exec_depend>python3-yaml</exec_depend>
  <test_depend>python3-hypothesis</test_depend>
  <test_depend>python3-pytest</test_depend>

  <export>
    <build_type>ament_python</build_type>
  </export>
</package>
