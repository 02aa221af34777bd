"""Weights, schedules, values, messages and errors. Private; no I/O and no clock."""
