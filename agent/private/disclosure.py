"""What a private agent tells the coordinator in place of results and of texts that could leak."""

from ...protocol.errors import MismatchError, UndefinedError
from ...protocol.faults import Fault
from ...protocol.text import name_agents
from ...protocol.wire import Fields

# The reasons for leaving that the agent words itself, from nothing that its program gave it.
_OWN_REASONS = (
    "it was interrupted",
    "it was dismissed",
    "its call timed out",
    "its call was cancelled",
)


def told_summary(summary: Fields) -> Fields:
    told = {name: summary[name] for name in ("rounds", "seconds", "operation") if name in summary}
    return told | {"value": None, "withheld": True}


def told_fault(fault: Fault) -> Fault:
    """The kind of fault and who had it. The agent's own log or error has the rest."""
    if fault.is_timeout or fault.field == "masks":
        return fault
    names, field = name_agents(fault.agents), None
    if fault.code == MismatchError._code:
        text, field = (
            f"{names} differ in {fault.field}; the log of one of them says how",
            fault.field,
        )
    elif fault.code == UndefinedError._code:
        text = "there is no finite result: every weight is zero, or the result overflows"
    else:
        text = f"{names} withdrew, and in a private ring does not say why"
    return Fault(code=fault.code, message=text, agents=fault.agents, field=field).at(fault.number)


def told_reason(reason: str, own_error: Exception | None) -> str:
    """`own_error` is what ended the state machine, which never quotes an input."""
    is_safe = reason in _OWN_REASONS or own_error is not None
    return reason if is_safe else "its program failed, or its input was refused"
