"""The demo: one simulated drive, localized by the robots together and by each alone."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from pathlib import Path

from lie_ekf_core.fleet import Fleet, load_fleet
from lie_ekf_tools.bags import open_bag
from lie_ekf_tools.evaluation import Trajectory, read_csv, read_tum
from lie_ekf_tools.replay.run import replay
from lie_ekf_tools.report.comparison import Compared, render
from lie_ekf_tools.simulator import SCENARIOS, Simulation, write_recording
from lie_ekf_tools.staging import staged

SCENARIO = SCENARIOS["meeting"]


class Demo:
    """Making one writes the recording into `folder`."""

    def __init__(self, folder: Path, seed: int = 1) -> None:
        self.folder, self.simulation = folder, Simulation(SCENARIO, seed)
        print(f"Simulating {SCENARIO.duration:g} s. {SCENARIO.summary}.", flush=True)
        write_recording(self.simulation, folder, detector="lie_ekf")
        self._fleet = load_fleet(folder / "fleet.yaml")
        self._robot_cameras = {
            camera.topic: robot
            for robot, cameras in self.simulation.site.cameras.items()
            for camera in cameras
            if camera.name != "up"
        }
        self._replays: list[str] = []

    def together(self) -> dict[str, Trajectory]:
        """Replay it with the fleet file as it is."""
        print("Localizing them together.", flush=True)
        return self._replay(self._fleet, "together")

    def alone(self) -> dict[str, Trajectory]:
        """Replay it with no team, and no sight of each other."""
        print("Localizing each alone.", flush=True)
        robots = {
            name: replace(
                robot, cameras=tuple(c for c in robot.cameras if c.topic not in self._robot_cameras)
            )
            for name, robot in self._fleet.robots.items()
        }
        return self._replay(replace(self._fleet, robots=robots, team_size=1), "alone")

    def report(self, together: dict[str, Trajectory], how: str) -> dict[str, Compared]:
        """Write report.html and print its table. `how` says where `together` came from."""
        alone, sightings = self.alone(), self._sightings()
        robots = {
            name: Compared(
                read_tum(self.folder / "truth" / f"{name}.tum"),
                together[name],
                alone[name],
                sightings[name],
            )
            for name in SCENARIO.names
        }
        with staged(self.folder) as result:
            page = render(self.simulation, robots, how, self._replays)
            result("report.html").write_text(page, "utf-8")
        print(f"\n{'position RMSE':14}{'together':>12}{'NEES':>6}{'alone':>12}{'NEES':>6}")
        for name, robot in robots.items():
            cells = (f"{100 * e.position_rmse:9.1f} cm{e.mean_nees:6.2f}" for e in robot.errors)
            print(f"{name:14}{''.join(cells)}")
        print("NEES is near 1 if the covariance is honest, and above if it claims too much.")
        print(f"\nReport: {self.folder / 'report.html'}")
        return robots

    def _replay(self, fleet: Fleet, name: str) -> dict[str, Trajectory]:
        with open_bag(self.folder / "bag") as bag:
            replay(bag, fleet, self.folder / name, [str(self.folder / "truth")])
        self._replays.append(name)
        return {robot: read_csv(self.folder / name / f"{robot}.csv") for robot in fleet.robots}

    def _sightings(self) -> dict[str, list[float]]:
        """When each robot saw another."""
        times = defaultdict(list)
        with open_bag(self.folder / "bag") as bag:
            for topic, _, recorded in bag.raw_messages(self._robot_cameras):
                times[self._robot_cameras[topic]].append(recorded)
        return times
