"""Spin models of the protocol. See `python -m model -h`."""
