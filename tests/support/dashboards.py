"""A dashboard process, and heartbeats written by hand for rings too large or too odd to run."""

import asyncio
import base64
import contextlib
import csv
import json
import re
import time
import urllib.request

import aiomqtt

from . import program
from .brokers import Broker
from .ports import free_port

_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def fetch(url, **headers):
    with _DIRECT.open(urllib.request.Request(url, headers=headers), timeout=30) as response:
        return response.read().decode()


def basic(login, encoding="utf-8"):
    """The Authorization header for user:password."""
    return f"Basic {base64.b64encode(login.encode(encoding)).decode()}"


async def start_dashboard(ringavg, *flags):
    """The process, and its page's address."""
    process = ringavg("dashboard", "--port", 0, *flags)
    await process.says("the dashboard is at")
    return process, re.search(r"http://\S+", process.err)[0]


def sample(url, name):
    """The value of the metric's first sample, or None."""
    found = re.search(rf"^ringavg_{name}{{.* (\S+)$", fetch(url + "metrics"), re.M)
    return found and float(found[1])


def exported(url, query=""):
    text = fetch(f"{url}history.csv{query}").removeprefix("\ufeff")
    return list(csv.DictReader(text.splitlines()))


def result(average, age_s=0, **more):
    fields = {"number": 6, "average": average, "size": 3, "seconds": 0.025, "absent": []}
    return json.dumps(fields | {"time": time.time() - age_s} | more)


def heartbeat(status):
    """`status` may also hold the state's `verdict` and `coordinator`."""
    state = {"v": 2, "kind": "state", "coordinator": "a" * 16, "stamp": 1, "number": 7}
    state["status"] = {"beat_s": 3.0, "phase": "idle"} | status
    state["coordinator"] = state["status"].pop("coordinator", state["coordinator"])
    if verdict := state["status"].pop("verdict", None):
        state["verdict"] = {"epoch": "b" * 16, "number": 6} | verdict
    return json.dumps(state)


@contextlib.asynccontextmanager
async def heartbeats(broker, *statuses):
    """Repeats these in turn, as the coordinator of the default ring. Gives its client."""

    async def beat(client):
        while True:
            for status in statuses:
                await client.publish("ringavg/default/from/coordinator/to/all", heartbeat(status))
                await asyncio.sleep(0.1)

    async with aiomqtt.Client("127.0.0.1", broker.port) as client:
        beating = asyncio.create_task(beat(client))
        try:
            yield client
        finally:
            beating.cancel()


async def behind_nginx(processes, folder, url):
    """The page's address under a path of a reverse proxy, which answers in JSON if it must."""
    port, config = free_port(), folder / "nginx.conf"
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    config.write_text(f"""
        daemon off; master_process off; pid {folder}/nginx.pid; events {{}}
        http {{
            access_log off; {"".join(f"{kind}_temp_path {folder}/{kind};" for kind in kinds)}
            server {{
                listen 127.0.0.1:{port};
                location /ring/ {{ proxy_pass {url}; error_page 502 = @down; }}
                location @down {{
                    default_type application/json;
                    return 502 '{{"message": "no upstream"}}';
                }}
            }}
        }}""")
    await Broker(processes, [program("nginx"), "-e", "stderr", "-c", config], port).start()
    return f"http://127.0.0.1:{port}/ring/"
