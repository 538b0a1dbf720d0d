"""Simulated cells and their logs, for the demo and for tests."""

from socpipe.simulation.bench import simulate
from socpipe.simulation.cell import SimulatedCell
from socpipe.simulation.demo import write_demo_logs

__all__ = ["SimulatedCell", "simulate", "write_demo_logs"]
