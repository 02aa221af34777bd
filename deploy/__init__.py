"""Writes the files that run a ring, and changes a fleet that runs.

`compose.py`, `kubernetes.py` and `hosts.py` each turn a `Plan` into a folder, by filling in the
files in templates/. `changes.py` edits a folder of hosts, and `containers.py` writes the other two
again from a record. What is written outlives this release, so it uses only public settings.
`upgrade.py` and `record.py` know the folders of earlier releases.
"""
