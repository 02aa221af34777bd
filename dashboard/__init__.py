"""`ringavg dashboard`: `watch` follows a ring, and the page, metrics and Home Assistant show it."""
