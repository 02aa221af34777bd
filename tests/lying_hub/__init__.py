"""A coordinator that lies, generated from seeds, against the agents' own state machines.

`world` runs the agents and their programs, `hub` makes up what they are told, `sends` notes each
masked input, and `oracle` holds all that to docs/security.md. `mutations` shows that it can fail.
"""
