"""A fleet of LIMOs with their sensors and faults. It shares no model with the filter."""

from lie_ekf_tools.simulator.catalogue import SCENARIOS
from lie_ekf_tools.simulator.flaws import Fixed, Flaws
from lie_ekf_tools.simulator.recording import write_recording
from lie_ekf_tools.simulator.scenario import Fault, Scenario
from lie_ekf_tools.simulator.simulation import Simulation

__all__ = ["SCENARIOS", "Fault", "Fixed", "Flaws", "Scenario", "Simulation", "write_recording"]
