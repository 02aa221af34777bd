"""The values that a user types or names on the command line."""
