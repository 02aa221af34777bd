"""What `ringavg agent` does once it is on the ring."""
