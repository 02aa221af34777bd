"""Finds a number that travels as an exact lane, for the tests that read a ring's traffic."""

from fractions import Fraction


def holds_lane(traffic, value, weight=1):
    """A lane is the product times some power of two. The value needs 48 bits that are its own."""
    top = (Fraction(value) * Fraction(weight)).numerator
    return any((top << shift & 2**48 - 1).to_bytes(6, "little") in traffic for shift in range(8))
