"""Tells the numbers that probes send when they fail from true readings of the same value.

A room at 30 degrees does not jump to 85, but a boiler passes through it, and a meter that swings
between 0 and 2,000 W may stop at 999. So a mark is believed only if it fits the sensor's recent
readings. A mark that is refused is not remembered, so repeating it never makes it true.
"""

import itertools
from collections import deque

from ..values.typed import MARKS

# A DS18B20 that was reset or is unplugged, and absolute zero, in Celsius and in Fahrenheit.
_TEMPERATURES = {85, 185, -127, -196.6, -273, -273.1, -273.15, -273.2, -459.67}
# The ends of 16 bits, in hundredths and in tenths.
_SCALED_INTEGERS = {-327.68, 327.67, 655.35, -3276.8, 3276.7, 6553.5}
_PROBE_MARKS = MARKS | _TEMPERATURES | _SCALED_INTEGERS
_REMEMBERED = 32
# As a share of the mark.
_NEAR = 0.1
# JSON's integers have no limit, and those beyond this cannot be subtracted from a float.
_LARGEST = 1e300


class RecentReadings:
    """Those of one field."""

    def __init__(self) -> None:
        self._numbers: deque[float] = deque(maxlen=_REMEMBERED)

    def accept(self, number: float) -> bool:
        """Remember the number, unless it is a failure mark."""
        if _is_mark(number) and not self._fits(number):
            return False
        if abs(number) < _LARGEST:
            self._numbers.append(number)
        return True

    def _fits(self, mark: float) -> bool:
        if not (numbers := self._numbers):
            return False
        jump = abs(mark - numbers[-1])
        if jump <= _NEAR * abs(mark):
            return True
        longest_jump = max((abs(b - a) for a, b in itertools.pairwise(numbers)), default=0)
        return min(numbers) <= mark <= max(numbers) and jump <= longest_jump


def _is_mark(number: float) -> bool:
    """A device with 32-bit floats prints -273.15 as -273.149994."""
    return number in _PROBE_MARKS or (
        isinstance(number, float) and float(f"{number:.7g}") in _PROBE_MARKS
    )
