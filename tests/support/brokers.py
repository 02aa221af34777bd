"""Real brokers on loopback."""

import socket
from pathlib import Path

import aiomqtt

from . import lacking, program, until
from .ports import free_port
from .processes import RINGAVG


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


async def nats_cluster(processes, folder):
    """Three nodes of one cluster, once each of them lets an MQTT client in."""
    routes = [free_port() for _ in range(3)]
    others = ", ".join(f'"nats://127.0.0.1:{route}"' for route in routes)
    nodes = []
    for route in routes:
        port, config = free_port(), folder / f"nats-{route}.conf"
        lines = [
            f"server_name: node{route}",
            'listen: "127.0.0.1:-1"',
            f'jetstream {{ store_dir: "{folder}/{route}" }}',
            f'cluster {{ name: hub, listen: "127.0.0.1:{route}", routes: [{others}] }}',
            f'mqtt {{ listen: "127.0.0.1:{port}" }}',
        ]
        config.write_text("\n".join(lines) + "\n")
        nodes.append(await Broker(processes, [program("nats-server"), "-c", config], port).start())
    await until(lambda: any("metadata leader" in node.process.err for node in nodes), "a leader")
    for node in nodes:
        await until(lambda node=node: _lets_in(node.port), "a node to take MQTT clients")
    return nodes


async def _lets_in(port):
    try:
        async with aiomqtt.Client("127.0.0.1", port, timeout=5):
            return True
    except aiomqtt.MqttError:
        return False


async def rabbitmq(processes, folder):
    """Debian's server with its MQTT plugin. It, and the epmd that it needs, listen on loopback."""
    server = Path("/usr/lib/rabbitmq/bin/rabbitmq-server")
    if not server.exists():
        lacking("rabbitmq-server, which is not installed")
    port, epmd = free_port(), free_port()
    lines = [
        "listeners.tcp = none",
        f"mqtt.listeners.tcp.1 = 127.0.0.1:{port}",
        "distribution.listener.interface = 127.0.0.1",
    ]
    (folder / "rabbitmq.conf").write_text("\n".join(lines) + "\n")
    (folder / "plugins").write_text("[rabbitmq_mqtt].\n")
    env = {
        "HOME": folder,
        "ERL_EPMD_ADDRESS": "127.0.0.1",
        "ERL_EPMD_PORT": epmd,
        "RABBITMQ_NODENAME": "ring@localhost",
        "RABBITMQ_DIST_PORT": free_port(),
        "RABBITMQ_CONFIG_FILE": folder / "rabbitmq.conf",
        "RABBITMQ_ENABLED_PLUGINS_FILE": folder / "plugins",
        "RABBITMQ_MNESIA_BASE": folder / "data",
        "RABBITMQ_LOG_BASE": folder / "logs",
        "RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS": "-start_epmd false "
        "-kernel inet_dist_use_interface {127,0,0,1}",
    }
    settings = ["env", *(f"{name}={value}" for name, value in env.items())]
    # Started by RabbitMQ, epmd would become a daemon and outlive the test.
    await Broker(processes, [*settings, program("epmd")], epmd).start()
    return await Broker(processes, [*settings, server], port).start()
