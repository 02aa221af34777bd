"""Brokers on loopback with a listener of any kind, set up without `ringavg deploy`."""

import ssl
import subprocess

from support import program, until
from support.brokers import is_listening
from support.ports import free_port

USER = "alice"
PASSWORD = "p@ss w/0rd:é#s3cret"


def make_certificates(folder):
    def make(name, *options):
        command = [program("openssl"), "req", "-x509", "-nodes", "-subj", f"/CN={name}"]
        command += ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1"]
        command += ["-keyout", f"{name}.key", "-out", f"{name}.pem", *options]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)

    for ca in ("ca", "stranger"):
        make(ca, "-addext", "keyUsage=keyCertSign")
    signed = ["-CA", "ca.pem", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE"]
    make("server", *signed, "-addext", "subjectAltName=IP:127.0.0.1,IP:::1")
    make("client", *signed)


def server_context(folder, *protocols):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(folder / "server.pem", folder / "server.key")
    context.set_alpn_protocols(protocols)
    return context


class Secured:
    """A kind of listener is a scheme, with "+cert" if it wants a client certificate."""

    def __init__(self, processes, folder):
        self._processes = processes
        self.folder = folder
        make_certificates(folder)
        passwords = [program("mosquitto_passwd"), "-b", "-c", folder / "passwords", USER, PASSWORD]
        subprocess.run(passwords, check=True)

    async def start(self, kind, host="127.0.0.1"):
        folder, self.port = self.folder, free_port()
        scheme, _, cert = kind.partition("+")
        lines = ["user root", f"password_file {folder}/passwords"]
        # Mosquitto 2.0.11 will not start with a WebSocket listener alone.
        lines += [f"listener {free_port()} 127.0.0.1", f"listener {self.port} {host}"]
        self.url = f"{scheme}://{f'[{host}]' if ':' in host else host}:{self.port}"
        self.options = {"broker": self.url, "username": USER, "password": PASSWORD}
        if scheme in ("ws", "wss"):
            lines += ["protocol websockets", f"socket_domain ipv{6 if ':' in host else 4}"]
        if scheme in ("mqtts", "wss"):
            lines += [f"cafile {folder}/ca.pem", f"certfile {folder}/server.pem"]
            lines += [f"keyfile {folder}/server.key"]
            self.options["ca_file"] = folder / "ca.pem"
        if cert:
            lines += ["require_certificate true"]
            self.options |= {"cert_file": folder / "client.pem", "key_file": folder / "client.key"}
        (folder / "mosquitto.conf").write_text("\n".join(lines) + "\n")
        self._host = host
        return await self.run()

    async def run(self):
        process = self._processes.start(program("mosquitto"), "-c", self.folder / "mosquitto.conf")
        await until(lambda: is_listening(self.port, self._host) or not process.is_running)
        assert process.is_running, process.err
        self.process = process
        return self

    async def start_nats(self, scheme):
        """The other broker. Returns the options with which to reach it."""
        folder, mqtt, web = self.folder, free_port(), free_port()
        tls = f'tls {{ cert_file: "{folder}/server.pem", key_file: "{folder}/server.key" }}'
        tls = tls if scheme == "wss" else "no_tls: true"
        lines = [
            "server_name: hub",
            'listen: "127.0.0.1:-1"',
            f'jetstream {{ store_dir: "{folder}" }}',
            f'mqtt {{ listen: "127.0.0.1:{mqtt}" }}',
            f'websocket {{ listen: "127.0.0.1:{web}", {tls} }}',
        ]
        (folder / "nats.conf").write_text("\n".join(lines) + "\n")
        self.process = self._processes.start(program("nats-server"), "-c", folder / "nats.conf")
        await self.process.says("Server is ready")
        options = {"broker": f"{scheme}://127.0.0.1:{mqtt if scheme == 'mqtt' else web}"}
        return options | ({"ca_file": folder / "ca.pem"} if scheme == "wss" else {})

    def environment(self, **changes):
        options = self.options | changes
        return {f"RINGAVG_{key.upper()}": str(value or "") for key, value in options.items()}
