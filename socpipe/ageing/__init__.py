"""Capacity per cycle, state of health, and a forecast of fade and remaining life."""

from socpipe.ageing.assess import assess_health
from socpipe.ageing.cycles import Cycles
from socpipe.ageing.fleet import assess_fleet
from socpipe.ageing.measure import measure_cycles
from socpipe.ageing.record import FleetRecord, HealthRecord
from socpipe.ageing.tables import read_capacity_table

__all__ = [
    "Cycles",
    "FleetRecord",
    "HealthRecord",
    "assess_fleet",
    "assess_health",
    "measure_cycles",
    "read_capacity_table",
]
