"""Messages, their wire format, and errors. Private; no I/O and no clock."""
