"""`ringavg agent --every`: readings from a topic or from lines, and how they age."""
