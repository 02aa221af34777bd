"""Real brokers on loopback."""

import socket

from . import program, until
from .processes import RINGAVG


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def is_listening(port, host="127.0.0.1"):
    try:
        socket.create_connection((host, port), timeout=1).close()
    except OSError:
        return False
    return True


class Broker:
    """Keeps its port, so that it can be killed and come back empty."""

    def __init__(self, processes, command, port):
        self._processes = processes
        self._command = command
        self.port = port
        self.url = f"mqtt://127.0.0.1:{port}"

    async def start(self):
        self.process = self._processes.start(*self._command)
        await until(lambda: is_listening(self.port) or not self.process.is_running, "the broker")
        assert self.process.is_running, self.process.err
        return self

    def kill(self):
        self.process.kill()


def embedded(processes):
    port = free_port()
    return Broker(processes, [RINGAVG, "broker", "--port", port], port)


def mosquitto(processes, folder, *settings):
    port = free_port()
    config = folder / f"mosquitto-{port}.conf"
    config.write_text("\n".join([f"listener {port} 127.0.0.1", "allow_anonymous true", *settings]))
    return Broker(processes, [program("mosquitto"), "-c", config], port)
