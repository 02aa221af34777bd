"""The driver that runs a state machine, and the carriers of its messages. Private."""
