"""`ringavg dashboard`: a live page and metrics for one ring. The viewer's login serves."""

import contextlib

from ...dashboard.history import History
from ...dashboard.history_file import HistoryFile
from ...dashboard.home_assistant import HomeAssistant
from ...dashboard.listening import Listener, listen_on_mesh
from ...dashboard.logins import Logins
from ...dashboard.monitor import RingMonitor
from ...dashboard.units import Units
from ...sensors.job import until_first
from ...settings.servers import DashboardSettings
from ...transport.access import Access
from ..flags import with_flags
from ..signals import Interrupted, run_until_signal

_DAY_S = 86_400


@with_flags
def command(settings: DashboardSettings) -> None:
    """Serve a live page of a ring, and /metrics for Prometheus.

    \b
    Examples:
      ringavg dashboard --broker mqtt://hub --ring lab --unit °C --history lab.db
      ringavg dashboard --host 0.0.0.0 --login login.txt
    """
    with contextlib.suppress(Interrupted):
        run_until_signal(_serve(settings), is_last=True)


async def _serve(settings: DashboardSettings) -> None:
    from ...dashboard.server import serving

    access, units = Access(settings), Units(settings.unit)
    logins = Logins(settings.login) if settings.login else None
    file = HistoryFile(settings.history, settings.ring) if settings.history else None
    history = History(file, settings.keep and settings.keep * _DAY_S)
    monitor = RingMonitor(access.topics, units, history.record, is_mesh=settings.is_mesh)
    assistant = HomeAssistant(monitor) if settings.home_assistant else None
    with serving(monitor, history, settings.host, settings.port, logins):
        if settings.is_mesh:
            listening = listen_on_mesh(access, monitor)
        else:
            listening = Listener(access, monitor, assistant).run()
        await until_first(history.keep(monitor), listening)
