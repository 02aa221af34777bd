"""Flags that commands share, and the errors for mistakes in them."""
