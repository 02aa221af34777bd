"""Real processes and Mosquitto under random kills and freezes. See `python -m soak -h`."""
