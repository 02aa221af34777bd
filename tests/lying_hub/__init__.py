"""A coordinator that lies, generated from seeds, against the agents' own state machines.

`scenario` draws a ring and its owners, `world` plays its whole history with a `process` for each
agent, `hub` makes up what they are told, `sends` notes each masked input, and `oracle` holds all
that to docs/security.md. `mutations` shows that it can fail.
"""
