"""What each agent is given when one program starts a whole ring on this machine."""

from typing import Any

from ..agent.options import checked_policy
from ..protocol.errors import InputError
from ..protocol.text import printable
from ..transport.settings import Options, client_id_of, from_environment, switch
from .mesh import Wiring


def checked_links(links: str | None, fast: bool | None) -> str:
    links = links or from_environment("links") or ("direct" if switch(fast, "fast") else "broker")
    if links not in ("broker", "direct", "mesh"):
        shown = printable(repr(links), 60)
        raise InputError(f"there are no links {shown}; use broker, direct or mesh")
    return links


def member_keywords(
    size: int,
    fast: bool | None = None,
    links: str | None = None,
    private: bool | None = None,
    colluders: int | None = None,
    share_result: bool | None = None,
) -> dict[str, Any]:
    """The keywords of each `Agent`, checked before any is started."""
    links = checked_links(links, fast)
    policy = checked_policy(1, private, colluders, None, None, None, share_result)
    if policy and size < policy.needed:
        raise InputError(
            f"this private ring needs {policy.needed} agents, not {size}: among fewer, the result "
            "itself gives an input away"
        )
    listen = "127.0.0.1:0" if links == "direct" else None
    keywords = {"listen": listen, "private": bool(policy), "forever": False}
    if policy:
        return keywords | {"colluders": policy.colluders, "share_result": policy.shares_result}
    return keywords


def options_of(member: int | str, options: Options, wiring: Wiring) -> Options:
    """One member's settings: those of the ring, with its own client id, or its place on a mesh."""
    shared = options.get("client_id")
    own: Options = {"client_id": shared and client_id_of(member, shared)}
    return {**options, **wiring.get(member, own)}
