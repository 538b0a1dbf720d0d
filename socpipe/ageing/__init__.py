"""Capacity per cycle, state of health, and a forecast of fade and remaining life."""
