"""What a private agent tells the coordinator. A field that is not listed here never leaves."""

from typing import Any, TypeVar

from msgspec import Struct
from msgspec.structs import replace

from ...protocol.errors import UndefinedError
from ...protocol.faults import Fault
from ...protocol.messages import (
    NO_READING,
    Accepted,
    Call,
    InLoop,
    LastEpoch,
    Leaving,
    Links,
    Memory,
    Position,
    Profile,
    Proposal,
    Reading,
    Report,
    SignedKey,
    StoredJob,
    Summary,
    Verdict,
)
from ...protocol.text import name_agents
from ...protocol.turns import Turn

M = TypeVar("M", bound=Struct)

# For a report and each of its parts: the fields that owe nothing to an input's values, each with
# its one type. Terms, voters, verdicts and proposals go back as they came from a coordinator.
_LISTED: dict[type, dict[str, type[Any]]] = {
    Report: {
        **dict.fromkeys(("incarnation", "coordinator"), str),
        **dict.fromkeys(("stamp", "echo", "joins"), int),
        **dict.fromkeys(("ask", "forever"), bool),
        "position": Position,
        "call": Call,
        "reading": Reading,
        "links": Links,
        "memory": Memory,
        "past": LastEpoch,
        "profile": Profile,
        "leaving": Leaving,
    },
    Position: {"epoch": str, "number": int, "round": int, "rounds": int, "final": bool},
    Call: {
        **dict.fromkeys(("entered", "expired", "held", "spent", "gapless"), bool),
        **dict.fromkeys(("large", "sits_out"), bool),
        **dict.fromkeys(("turn", "holds", "seen"), Turn),
        "digest": int,
        "among": str,
        # It shows that an input was refused, but not why.
        "lapse": str,
        "loop": InLoop,
    },
    InLoop: {"accepted": Accepted, "grace_s": float, "closing": bool},
    Reading: {"aside": bool, "returning": bool, "age_s": float, "form": int},
    Links: {"direct": str, "waiting_for": int, "chunks": int, "unanswered": int, "alive_at": int},
    Memory: {
        **dict.fromkeys(("highest", "promised", "steps"), int),
        **dict.fromkeys(("job", "founded"), str),
        "proposal": Proposal,
        "history": list,
        **dict.fromkeys(("slept", "has_folder"), bool),
        "accepted": Accepted,
        "restored": StoredJob,
    },
    LastEpoch: {"term": int, "members": str, "voters": tuple, "verdict": Verdict},
    Profile: {"name": str, "listens": bool, "key": SignedKey, "colluders": int, "needs": int},
    Leaving: {},
}
_OF_SUMMARY: dict[str, type] = {"rounds": int, "seconds": float, "operation": str}
_OF_SUMMARY |= {"turn": Turn, "version": int}
_OF_SHARED_SUMMARY = _OF_SUMMARY | {"large": bool, "tag": str}

# The reasons for leaving that the agent words itself, from nothing that its program gave it.
_OWN_REASONS = (
    "it was interrupted",
    "it was dismissed",
    "its call timed out",
    "its call was cancelled",
)
_ANY_OTHER_REASON = "its program failed, or its input was refused"


def told_report(
    report: Report, shares_result: bool, is_own_fault: bool, is_own_reason: bool
) -> Report:
    """The listed fields, and then what may be told of faults, results and the reason to leave."""
    told = _only(report, _LISTED[Report])
    # A fault that is not its own is the coordinator's, and goes back as it came.
    if fault := report.position.fault:
        told.position = replace(told.position, fault=_told_fault(fault) if is_own_fault else fault)
    if summary := report.position.summary:
        told.position = replace(told.position, summary=_told_summary(summary, shares_result))
    if told.past and report.past and (summary := report.past.summary):
        told.past.summary = _told_summary(summary, shares_result)
    if reason := report.reason:
        is_safe = is_own_reason or reason in _OWN_REASONS
        told.leaving = Leaving(reason if is_safe else _ANY_OTHER_REASON)
    return told


def _only(part: M, listed: dict[str, type[Any]], **fields: Any) -> M:
    """A copy with only the listed and the given fields. Its parts are cut down in the same way."""
    for name, kind in listed.items():
        value = getattr(part, name)
        if type(value) is kind and value is not NO_READING:
            fields[name] = _only(value, _LISTED[kind]) if kind in _LISTED else value
    return type(part)(**fields)


def _told_summary(summary: Summary, shares_result: bool) -> Summary:
    if shares_result:
        return _only(summary, _OF_SHARED_SUMMARY, value=summary.value)
    return _only(summary, _OF_SUMMARY, value=None, withheld=True)


def _told_fault(fault: Fault) -> Fault:
    """The kind of fault and who had it. The agent's own log or error has the rest."""
    if fault.is_timeout or fault.field in ("masks", "step"):
        return fault
    names, field = name_agents(fault.agents), None
    if fault.is_mismatch:
        text = f"{names} differ in {fault.field}; the log of one of them says how"
        field = fault.field
    elif fault.kind is UndefinedError:
        text = "there is no finite result: every weight is zero, or the result overflows"
    else:
        text = f"{names} withdrew, and in a private ring does not say why"
    return Fault(code=fault.code, message=text, agents=fault.agents, field=field).at(fault.number)
