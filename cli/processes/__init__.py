"""The processes that `run` and `launch` start."""
