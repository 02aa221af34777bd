"""What a listener learns of a running ring, for `status` and the dashboard."""
