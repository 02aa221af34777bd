"""A Spin model of the protocol. See `python -m model -h`."""
