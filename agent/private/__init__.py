"""An agent that shows nobody its input, and takes nothing on the hub's word that could.

`keys` has the cryptography. `epoch` checks a welcome and its groups, limits which inputs go out,
and masks each average. `disclosure` says what the coordinator is told, and `sealer` hands those to
the agent's machine. No I/O and no clock.
"""
