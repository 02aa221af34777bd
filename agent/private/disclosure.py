"""What a private agent tells the coordinator. A field that is not listed here never leaves."""

from collections.abc import Mapping

from msgspec.structs import asdict

from ...protocol.errors import MismatchError, UndefinedError
from ...protocol.faults import Fault
from ...protocol.messages import AcceptorState, Profile, Proposal, SignedKey, Verdict
from ...protocol.text import name_agents
from ...protocol.turns import Turn
from ...protocol.wire import Fields

Listed = Mapping[str, type]

# The fields of a report that owe nothing to an input's values, each with its one type.
_PUBLIC: Listed = {
    **dict.fromkeys(("incarnation", "coordinator", "epoch", "direct"), str),
    **dict.fromkeys(("stamp", "echo", "joins", "number", "round", "rounds"), int),
    **dict.fromkeys(("waiting_for", "chunks", "unanswered", "form", "steps", "digest"), int),
    **dict.fromkeys(("ask", "leaving", "entered", "final", "expired", "aside", "returning"), bool),
    **dict.fromkeys(("forever", "held", "spent", "gapless"), bool),
    **dict.fromkeys(("turn", "holds"), Turn),
    "age_s": float,
}
_OF_PROFILE: Listed = {
    "name": str,
    "listens": bool,
    "key": SignedKey,
    "colluders": int,
    "needs": int,
}
# Terms, voters, verdicts and proposals go back as they came from a coordinator.
_OF_LAST_EPOCH: Listed = {"term": int, "members": str, "voters": tuple, "verdict": Verdict}
_OF_MEMORY: Listed = {
    **dict.fromkeys(("highest", "promised"), int),
    **dict.fromkeys(("job", "founded"), str),
    "proposal": Proposal,
    "history": list,
    "slept": bool,
}
_OF_SUMMARY: Listed = {"rounds": int, "seconds": float, "operation": str, "turn": Turn}
_OF_SHARED_SUMMARY: Listed = {**_OF_SUMMARY, "large": bool, "tag": str}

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
    if profile := report.get("profile"):
        told["profile"] = Profile(**_only(asdict(profile), _OF_PROFILE))
    if memory := report.get("memory"):
        told["memory"] = AcceptorState(**_only(asdict(memory), _OF_MEMORY))
    if past := report.get("past"):
        told["past"] = _only(past, _OF_LAST_EPOCH)
        if summary := past.get("summary"):
            told["past"]["summary"] = _told_summary(summary, shares_result)
    if reason := report.get("reason"):
        is_safe = is_own_reason or reason in _OWN_REASONS
        told["reason"] = reason if is_safe else "its program failed, or its input was refused"
    return told


def _only(fields: Mapping[str, object], listed: Listed) -> Fields:
    return {name: value for name, value in fields.items() if type(value) is listed.get(name)}


def _told_summary(summary: Fields, shares_result: bool) -> Fields:
    if shares_result:
        return _only(summary, _OF_SHARED_SUMMARY) | {"value": summary["value"]}
    return _only(summary, _OF_SUMMARY) | {"value": None, "withheld": True}


def _told_fault(fault: Fault) -> Fault:
    """The kind of fault and who had it. The agent's own log or error has the rest."""
    if fault.is_timeout or fault.field in ("masks", "step"):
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
