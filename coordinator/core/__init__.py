"""The coordinator's state machine, with no I/O and no clock. Start at `phases` and `ledger`."""
