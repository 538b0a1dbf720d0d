"""Capacity per cycle, state of health, and a forecast of fade and remaining life."""

from socpipe.health.assess import assess_health
from socpipe.health.cycles import Cycles
from socpipe.health.fleet import assess_fleet
from socpipe.health.measure import measure_cycles
from socpipe.health.record import FleetRecord, HealthRecord
from socpipe.health.tables import read_capacity_table

__all__ = [
    "Cycles",
    "FleetRecord",
    "HealthRecord",
    "assess_fleet",
    "assess_health",
    "measure_cycles",
    "read_capacity_table",
]
