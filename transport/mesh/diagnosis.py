"""Why a peer cannot be reached. Zenoh does not say, so the peer is dialled once more to see."""

import asyncio
import ssl

from ...protocol.text import printable
from ...settings.addresses import Address
from ..sockets import cause_of, dial

PORT_IS_OPEN = "it takes the connection but does not join"

_ANSWER_S = 3.0
_REFUSAL_S = 0.5


async def why_unreachable(peer: Address, tls: ssl.SSLContext | None) -> str:
    if tls:
        tls.hostname_checks_common_name = False  # Zenoh reads only the subjectAltName.
    try:
        async with asyncio.timeout(_ANSWER_S):
            reader, writer = await asyncio.open_connection(
                sock=await dial(*peer), ssl=tls, server_hostname=peer.host if tls else None
            )
    except ssl.SSLCertVerificationError as error:
        cause = printable(error.verify_message).rstrip(".")
        return f"its certificate is not trusted: {cause}; check --ca-file and the host name"
    except TimeoutError:
        return "no answer"
    except (ssl.SSLError, ConnectionResetError):
        return "TLS failed; check that it has certificates too"
    except OSError as error:
        return cause_of(error)
    try:
        # TLS 1.3 refuses a caller's certificate only after the handshake.
        async with asyncio.timeout(_REFUSAL_S):
            await reader.read(1)
    except TimeoutError:
        pass
    except OSError:
        if tls:
            return "it refuses this process's certificate; check --cert-file"
    finally:
        writer.transport.abort()
    cure = "that it is a --mesh port" + ("" if tls else ", and whether it wants certificates")
    return f"{PORT_IS_OPEN}; check {cure}"
