"""Every setting, declared once as a field of a frozen pydantic model.

A field `join_timeout` is the keyword `join_timeout=`, the flag `--join-timeout` and the variable
`RINGAVG_JOIN_TIMEOUT`, with no further code. `model.py` says how. The models are:

    connection.py   how any process reaches its ring
    agent.py        an agent
    coordinator.py  a coordinator
    ring.py         a whole ring, for `run`, `launch` and `deploy`, which hand each member its part
    inputs.py       where a command takes its values from: arguments, a file, or a sensor
    servers.py      the embedded broker and the dashboard
    deploy.py       what only `deploy` needs

A model refuses whatever it can tell is wrong by itself. Files are read by the code that uses them.
"""
