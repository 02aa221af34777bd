"""Users' values, taken apart into numbers and put together again. Private."""
