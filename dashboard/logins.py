"""Who may see the dashboard: the file of `--login`, and HTTP's Basic scheme (RFC 7617)."""

import base64
import hmac
import re
import unicodedata
from pathlib import Path

from ..protocol.errors import InputError
from ..protocol.text import printable
from ..transport.decoding import decoded

CHALLENGE = 'Basic realm="ringavg", charset="UTF-8"'

_MAX_FILE_BYTES = 65_536
# What htpasswd and mosquitto_passwd write in place of a password.
_HASH = re.compile(r"\$(apr1|2[abxy]|[1567]|argon2id)\$|\{SHA\}")


class Logins:
    def __init__(self, path: Path) -> None:
        """No error quotes the file, since any part of it may be a password."""
        self._logins = []
        for number, line in enumerate(re.split(r"\r\n?|\n", _read(path)), 1):
            if not line.strip() or line.lstrip().startswith("#"):
                continue
            user, _, password = (part.strip() for part in line.partition(":"))
            if not (user and password and f"{user}{password}".isprintable()):
                raise _refusal(path, f"line {number} is not user:password")
            if _HASH.match(password):
                raise _refusal(path, f"line {number} has a hash in place of the password")
            self._logins.append(_comparable(f"{user}:{password}"))
        if not self._logins:
            raise _refusal(path, "it holds no login")

    def admit(self, authorization: str) -> bool:
        """Whether a request's Authorization header has one of the logins."""
        scheme, _, encoded = authorization.partition(" ")
        try:
            given = _comparable(decoded(base64.b64decode(encoded.strip(), validate=True)))
        except ValueError:
            return False
        is_known = any(hmac.compare_digest(given, login) for login in self._logins)
        return is_known and scheme.lower() == "basic"


def _read(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_FILE_BYTES + 1)
    except OSError as error:
        if isinstance(error, FileNotFoundError) and ":" in str(path).removeprefix(path.drive):
            raise InputError(
                "--login takes the name of a file, not the login itself; save user:password in one",
                field="login",
            ) from None
        raise _refusal(path, str(error.strerror)) from None
    if len(data) > _MAX_FILE_BYTES:
        raise _refusal(path, f"it is over {_MAX_FILE_BYTES:,} bytes")
    return decoded(data)


def _comparable(login: str) -> bytes:
    """An accent may be typed as part of its letter, or after it."""
    return unicodedata.normalize("NFC", login).encode()


def _refusal(path: Path, cause: str) -> InputError:
    return InputError(
        f"cannot use {printable(str(path))}: {cause}; --login takes a text file with a line like "
        "alice:her-password",
        field="login",
    )
