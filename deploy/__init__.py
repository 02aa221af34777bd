"""Writes the files that run a ring, and changes a fleet that runs.

`containers.py` and `hosts.py` each turn a `Plan` into a folder, by filling in the files in
templates/. To update a ring in containers, `containers.py` writes it again from its record. A
`Fleet` of hosts is edited instead, by `changes.py`. `hub.py` and `mesh.py` hold what differs
between the two kinds of fleet.

What is written outlives this release, so it uses only public settings. `upgrade.py` and `record.py`
know the folders of earlier releases.
"""
