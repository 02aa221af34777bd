"""The agent's state machine and its parts. Start at `phases` and `machine`.

A call gets a result only with the coordinator's verdict. It can fail before that in these ways:

- It is refused at once, and takes no turn: the agent cannot take a call (`Connection.begin`), its
  `turn=` is bad, or it is of the wrong kind for the job (`pairing`, also while it waits).
- Its input or timeout is refused. It takes its turn, with no input.
- Its caller cancels it, the agent ends, or under `forever` its job ends. An input that was sent may
  still count.
- In the ways that `calls` lists for a call with no `turn=`, and `named` for one with it.
"""
