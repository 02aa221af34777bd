"""A deterministic simulator for the production state machines. See `python -m simulator -h`."""
