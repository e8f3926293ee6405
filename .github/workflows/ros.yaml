name: ROS 2

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  colcon:
    name: colcon on ${{ matrix.distro }}
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        distro: [humble, jazzy]
    container: ros:${{ matrix.distro }}-ros-base
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
      - name: Install dependencies
        run: |
          source "/opt/ros/$ROS_DISTRO/setup.bash"
          docker/dependencies.sh desk src
      - name: Build
        # With the message types of the other detectors, which the live tests send.
        run: |
          source "/opt/ros/$ROS_DISTRO/setup.bash"
          python3 scripts/interfaces.py write "$RUNNER_TEMP/interfaces"
          colcon build --base-paths src "$RUNNER_TEMP/interfaces" --cmake-args -DCMAKE_BUILD_TYPE=Release
      - name: Test
        run: |
          source install/setup.bash
          python3 -c "import lie_ekf_core._kernel, launch_ros, tf2_ros"
          colcon test --base-paths src --executor sequential --return-code-on-test-failure \
            --event-handlers console_direct+

  image:
    name: image for ${{ matrix.distro }} on ${{ matrix.runner }}
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        distro: [humble, jazzy]
        runner: [ubuntu-24.04, ubuntu-24.04-arm]
    env:
      DISTRO: ${{ matrix.distro }}
    steps:
      - uses: actions/checkout@v4
      - name: Build a robot's image, and see that it holds no desk
        env:
          ROBOT: limo1
          FLEET: ${{ github.workspace }}/config/fleet.yaml
        run: |
          docker compose -f docker/robot.compose.yaml --profile camera config
          docker compose -f docker/robot.compose.yaml build robot
          docker run --rm "lie_ekf:$DISTRO" ros2 run lie_ekf_nodes play 2>&1 | grep "desk's tools"
      - name: Build the desk's image and run the demo in it
        run: docker compose -f docker/demo.compose.yaml run --rm demo
