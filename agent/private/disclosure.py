"""What a private agent tells the coordinator. A field that is not listed here never leaves."""

from collections.abc import Container

from ...protocol.errors import MismatchError, UndefinedError
from ...protocol.faults import Fault
from ...protocol.text import name_agents
from ...protocol.wire import Fields

# The fields of a report that owe nothing to any input, and so go as they are.
_PUBLIC = frozenset(
    {
        *("incarnation", "stamp", "revision", "coordinator", "echo", "joins", "ask", "leaving"),
        *("epoch", "number", "entered", "round", "rounds", "final", "expired", "memory", "profile"),
        *("waiting_for", "chunks", "unanswered", "direct", "aside", "returning", "age_s"),
        *("forever", "turn", "held", "spent", "holds", "gapless"),
    }
)
_PUBLIC_OF_LAST_EPOCH = ("term", "members", "voters", "verdict")
_PUBLIC_OF_SUMMARY = ("rounds", "seconds", "operation", "turn")
_SHARED_OF_SUMMARY = (*_PUBLIC_OF_SUMMARY, "value", "large", "tag")

# The reasons for leaving that the agent words itself, from nothing that its program gave it.
_OWN_REASONS = (
    "it was interrupted",
    "it was dismissed",
    "its call timed out",
    "its call was cancelled",
)


def told_report(
    report: Fields, shares_result: bool, is_own_fault: bool, is_own_reason: bool
) -> Fields:
    """A fault that is not its own is the coordinator's, and goes back as it came."""
    told = _only(report, _PUBLIC)
    if fault := report.get("fault"):
        told["fault"] = _told_fault(fault) if is_own_fault else fault
    if summary := report.get("summary"):
        told["summary"] = _told_summary(summary, shares_result)
    if past := report.get("past"):
        told["past"] = _only(past, _PUBLIC_OF_LAST_EPOCH)
        if summary := past.get("summary"):
            told["past"]["summary"] = _told_summary(summary, shares_result)
    if reason := report.get("reason"):
        is_safe = is_own_reason or reason in _OWN_REASONS
        told["reason"] = reason if is_safe else "its program failed, or its input was refused"
    return told


def _only(fields: Fields, names: Container[str]) -> Fields:
    return {name: value for name, value in fields.items() if name in names}


def _told_summary(summary: Fields, shares_result: bool) -> Fields:
    if shares_result:
        return _only(summary, _SHARED_OF_SUMMARY)
    return _only(summary, _PUBLIC_OF_SUMMARY) | {"value": None, "withheld": True}


def _told_fault(fault: Fault) -> Fault:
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
