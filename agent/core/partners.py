"""An agent's dealings with other agents: its links to them, and all that they send."""

from ...protocol.machine import Context
from ...protocol.messages import Describe, Probe, Report, Want
from ...protocol.text import unpack_ids
from ...protocol.wire import Rejected, decode, decode_chunk
from ..exchange.links import DirectLinks
from ..exchange.receiver import Receiver
from ..exchange.sender import Sender
from .average import CurrentAverage
from .config import AgentConfig
from .epoch import Epoch
from .sealer import Sealer


class Partners:
    """`average` is the one that they trade for."""

    def __init__(self, context: Context, config: AgentConfig, sealer: Sealer) -> None:
        self._sealer = sealer
        self._links = DirectLinks(context)
        self._sender = Sender(context, self._links, sealer.seal)
        self._receiver = Receiver(context, self._links, self._sender, config.timeout_s)
        self.average = CurrentAverage(context, self._sender, self._receiver, config.observer)

    def link(self, epoch: Epoch, keeps_others: bool) -> None:
        self._links.want(unpack_ids(epoch.welcome.direct), keeps_others)

    def unlink(self) -> None:
        self._links.want((), keeps_others=False)

    def note_link(self, peer: int, is_direct: bool) -> bool:
        """Whether the open exchange has just lost its link."""
        self._links.note(peer, is_direct)
        return not is_direct and self._receiver.lose_link(peer)

    def receive(self, peer: int, payload: bytes) -> bool:
        """Whether the average can now move. Raises RefusedError as `Sealer.check_partner` does."""
        if (opened := self._sealer.open(peer, payload)) is None:
            if (incoming := self._receiver.incoming) and incoming.key[0] == peer:
                self._sealer.check_partner(peer, self.average.number)
            return False
        if chunk := decode_chunk(opened):
            return self._receiver.put(peer, chunk)
        try:
            message = decode(opened)
        except Rejected:
            return False
        self._receiver.hear(peer, message)
        if isinstance(message, Want | Probe):
            self._sender.serve(peer, message)
        return isinstance(message, Describe) and self.average.compare(peer, message)

    def ask_again(self) -> bool:
        """False if no partner is awaited."""
        if incoming := self._receiver.incoming:
            self._receiver.ask_again(incoming)
        return incoming is not None

    def describe(self, report: Report, beat_s: float) -> None:
        """Add to a report which links are up, and which partner is awaited."""
        if (direct := self._links.news(beat_s)) is not None:
            report.direct = direct
        if incoming := self._receiver.incoming:
            report.waiting_for = incoming.key[0]
            report.chunks, report.unanswered = len(incoming.have), incoming.unanswered
