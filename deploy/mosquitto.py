"""The secured broker's password file and access list."""

import base64
import hashlib
import secrets

import aiomqtt

from .folder import Secret

# Mosquitto's own default. The passwords are random and long, so more would only slow a login.
_ITERATIONS = 101


def new_password() -> str:
    return secrets.token_hex(24)


def password_line(user: str, password: str) -> str:
    """In the form that mosquitto_passwd writes, which need not be installed here."""
    salt = secrets.token_bytes(12)
    digest = hashlib.pbkdf2_hmac("sha512", password.encode(), salt, _ITERATIONS)
    encoded = "$".join(base64.b64encode(part).decode() for part in (salt, digest))
    return f"{user}:$7${_ITERATIONS}${encoded}\n"


def without_password(text: str, user: str) -> str:
    return "".join(f"{line}\n" for line in text.splitlines() if not line.startswith(f"{user}:"))


def covers(filter: str, topic: str) -> bool:
    try:
        return aiomqtt.Topic(topic).matches(filter)
    except ValueError:  # An access list that its owner has edited may hold a bad filter.
        return False


class AccessList:
    """It has only `topic` lines: in a `pattern` line, Mosquitto would expand a name's %u or %c."""

    def __init__(self, text: str = "") -> None:
        # Each user's lines, which its owner may have added to. Those before any user are under "".
        self._lines: dict[str, list[str]] = {}
        user = ""
        for line in filter(str.strip, text.splitlines()):
            if line.startswith("user "):
                user = line.removeprefix("user ").strip()
            self._lines.setdefault(user, []).append(line)

    @property
    def users(self) -> list[str]:
        return [user for user in self._lines if user]

    def grant(self, user: str, *rules: str) -> None:
        lines = self._lines.setdefault(user, [f"user {user}"])
        lines += [f"topic {rule}" for rule in rules if f"topic {rule}" not in lines]

    def revoke(self, user: str, rule: str) -> None:
        if f"topic {rule}" in self._lines.get(user, ()):
            self._lines[user].remove(f"topic {rule}")

    def remove(self, user: str) -> None:
        self._lines.pop(user, None)

    def may_write(self, user: str, topic: str) -> bool:
        rules = (line.split(" ", 2) for line in self._lines.get(user, ()))
        return any(r[-2:-1] in (["write"], ["readwrite"]) and covers(r[-1], topic) for r in rules)

    def publishers(self, topic: str, *starts: str) -> list[str]:
        """The users whose names have one of these starts, and who may write the topic."""
        return [u for u in self.users if u.startswith(starts) and self.may_write(u, topic)]

    def file(self) -> Secret:
        blocks = ("".join(f"{line}\n" for line in lines) for lines in self._lines.values())
        return Secret("\n".join(blocks))
