"""The broker as a carrier, and the embedded broker."""
