"""The manifests: against the schemas, and run as a kubelet would run them, but as processes."""

import contextlib
import json
import os
import re
import socket
import ssl
import sys
import tarfile
from pathlib import Path

import kubernetes_validate
import pytest
import yaml
from secured import PASSWORD, USER, Secured, make_certificates, server_context
from spying import INPUTS, MEAN, exposed, input_flags

from ringavg.protocol.messages import Chunk
from support import program
from support.brokers import Broker
from support.deployed import ANY_TEXT, AWKWARD, deploy, need_namespaces
from support.ports import free_port
from support.processes import RINGAVG
from support.relays import Relay

EXISTING = ["--login-secret", "login", "--tls-secret", "client"]


def few_files():
    """Starts a command with a soft limit far below the hard one, as containerd 2 does."""
    return [program("prlimit"), "--nofile=64:1024"]


@contextlib.contextmanager
def crowd(port, secure=lambda client: client):
    """More idle clients than `few_files` allows."""
    with contextlib.ExitStack() as stack:
        for number in range(100):
            plain = socket.create_connection(("127.0.0.1", port), timeout=10)
            client = stack.enter_context(secure(plain))
            client.sendall(b"\x10\x0f\0\4MQTT\4\2\0\0\0\3%03d" % number)
            assert client.makefile("rb").read(4) == b"\x20\2\0\0", f"client {number}"
        yield


def manifests(tmp_path, *arguments):
    deploy("kubernetes --out", tmp_path / "ring", *arguments)
    return objects_in(tmp_path)


def objects_in(tmp_path):
    objects = list(yaml.safe_load_all((tmp_path / "ring" / "ringavg.yaml").read_text()))
    for made in objects:
        assert re.fullmatch(r"[a-z]([a-z0-9-]{0,55}[a-z0-9])?", made["metadata"]["name"])
        for version in ("1.25", "1.37"):
            kubernetes_validate.validate(made, version, strict=True)
    parts = (re.search(r"\w+(-env)?$", made["metadata"]["name"])[0] for made in objects)
    return {(made["kind"], part): made for made, part in zip(objects, parts, strict=True)}


class Kubelet:
    """Mounts become folders under `root`, and `moved` rewrites what must differ on this machine."""

    def __init__(self, processes, root, objects, secrets=None, moved=None, prefix=()):
        self._prefix = prefix
        self._processes, self._root, self._objects = processes, root, objects
        self._moved = dict(moved or {})
        maps = [made for made in objects.values() if made["kind"] == "ConfigMap"]
        own = [made for made in objects.values() if made["kind"] == "Secret"]
        self._data = {made["metadata"]["name"]: made["data"] for made in maps} | (secrets or {})
        self._data |= {made["metadata"]["name"]: made["stringData"] for made in own}

    def _move(self, text):
        for old, new in self._moved.items():
            text = text.replace(old, new)
        return text

    def prepare(self, kind, part, pod_ip=None):
        """Each workload has a folder of its own, so a pod sees only what it mounts."""
        self._moved["/etc/ringavg"] = f"{self._root}/{part}/etc/ringavg"
        pod = self._objects[kind, part]["spec"]["template"]["spec"]
        (container,) = pod["containers"]
        volumes = {volume["name"]: volume for volume in pod["volumes"]}
        self._moved.pop("/var/lib/ringavg", None)
        for mount in container["volumeMounts"]:
            volume, folder = volumes[mount["name"]], Path(self._move(mount["mountPath"]))
            if claim := volume.get("persistentVolumeClaim", {}).get("claimName"):
                assert self._objects["PersistentVolumeClaim", part]["metadata"]["name"] == claim
                assert container["workingDir"] == mount["mountPath"] and "readOnly" not in mount
                self._moved[mount["mountPath"]] = f"{self._root}/claims/{claim}"
                continue
            source = volume.get("configMap", {}).get("name") or volume["secret"]["secretName"]
            folder.mkdir(parents=True, exist_ok=True)
            for name, text in self._data[source].items():
                (folder / name).write_text(self._move(text))
                # A pod reads root's file through its group, and here its user is the owner.
                (folder / name).chmod(
                    volume.get("secret", {}).get("defaultMode", 0o644) & 0o707 | 0o200
                )
        env = {"PATH": os.pathsep.join([str(Path(RINGAVG).parent), os.environ["PATH"]])}
        for source in container.get("envFrom", ()):
            env |= {k: self._move(v) for k, v in self._data[source["configMapRef"]["name"]].items()}
        for variable in container.get("env", ()):
            if "value" in variable:
                env[variable["name"]] = self._move(variable["value"])
                continue
            if variable["valueFrom"] == {"fieldRef": {"fieldPath": "status.podIP"}}:
                env[variable["name"]] = pod_ip
                continue
            reference = variable["valueFrom"]["secretKeyRef"]
            env[variable["name"]] = self._data[reference["name"]][reference["key"]]

        def expand(match):
            return env.get(match[1], match[0]) if match[1] else "$"

        words = [re.sub(r"\$\$|\$\(([^)]*)\)", expand, word) for word in container["command"]]
        return list(map(self._move, words)), env

    async def results(self):
        """Agent I has the address 127.0.0.I, but the first has an IPv6 one."""
        command, env = self.prepare("Job", "coordinator")
        self.coordinator = self._processes.start(*self._prefix, *command, env=env)
        pods = []
        for kind, part in self._objects:
            if kind == "Job" and part != "coordinator":
                pods.append(self.prepare(kind, part, f"127.0.0.{part}" if pods else "::1"))
        agents = [self._processes.start(*self._prefix, *words, env=env) for words, env in pods]
        results = [(await agent.exits()).lines[0] for agent in agents]
        await self.coordinator.exits()
        assert "RINGAVG_STATE_DIR" not in env
        assert len(list(self._root.glob("claims/*/state/record.ringavg"))) == len(agents)
        return results


@pytest.mark.slow
async def test_the_pods_form_a_ring_on_their_own_broker_which_admits_nobody_else(ringavg, tmp_path):
    need_namespaces()
    objects = manifests(tmp_path, "--size", 4)
    service, port = objects["Service", "broker"], free_port()
    pod = objects["Deployment", "broker"]["spec"]["template"]
    assert service["spec"]["selector"].items() <= pod["metadata"]["labels"].items()
    (policy,) = objects["NetworkPolicy", "broker"]["spec"]["ingress"][0]["from"]
    for part in ("1", "coordinator"):
        labels = objects["Job", part]["spec"]["template"]["metadata"]["labels"]
        assert policy["podSelector"]["matchLabels"].items() <= labels.items()
    served = service["spec"]["ports"][0]["port"]
    name, hosts = service["metadata"]["name"], tmp_path / "hosts"
    hosts.write_text(f"127.0.0.1 {name}\n")
    with_name = [
        "unshare",
        "--mount",
        "sh",
        "-c",
        'mount --bind "$0" /etc/hosts && exec "$@"',
        hosts,
    ]
    moved = {
        f"//{name}:{served}": f"//{name}:{port}",
        f"listener {served}": f"user root\nlistener {port} 127.0.0.1",
    }
    kubelet = Kubelet(ringavg, tmp_path, objects, moved=moved, prefix=with_name)
    command, _ = kubelet.prepare("Deployment", "broker")
    path = f"PATH={Path(program('mosquitto')).parent}{os.pathsep}{os.environ['PATH']}"
    await Broker(ringavg, [*few_files(), "env", path, *command], port).start()
    _, env = kubelet.prepare("Job", "coordinator")
    tls = ssl.create_default_context(cafile=env["RINGAVG_CA_FILE"])

    def secure(client):
        return tls.wrap_socket(client, server_hostname=name)

    with pytest.raises(OSError), crowd(port, secure):  # It has no certificate yet.
        pass
    tls.load_cert_chain(env["RINGAVG_CERT_FILE"], env["RINGAVG_KEY_FILE"])
    with crowd(port, secure):
        assert await kubelet.results() == [2.5] * 4


@pytest.mark.slow
@pytest.mark.parametrize(
    "ways",
    [
        "",
        "--links direct --fast",
        "--private --colluders 2",
        "--private --share-result --bound 1e4 --links direct --client-id pod",
    ],
)
async def test_what_the_broker_sees_of_the_pods(ringavg, wiretap, tmp_path, ways):
    flags = [*input_flags(tmp_path), "--broker", wiretap.url, *ways.split()]
    objects = manifests(tmp_path, *flags)
    kubelet = Kubelet(ringavg, tmp_path, objects, moved={":7400": f":{free_port()}"})
    assert await kubelet.results() == [pytest.approx(MEAN)] * 4
    assert exposed(b"".join(seen.payload for seen in wiretap.seen)) == set(() if ways else INPUTS)
    estimates = [s for s in wiretap.seen if type(s.message) is Chunk or s.payload[:2] == b"RS"]
    assert bool(estimates) == ("direct" not in ways)
    is_told = "--private" not in ways or "--share-result" in ways
    assert (f"{MEAN:.8f}"[:8] in kubelet.coordinator.out) == is_told


async def test_a_private_pod_gets_only_its_own_secret_and_the_ring_may_dial_it(ringavg, tmp_path):
    flags = [*input_flags(tmp_path), "--private", "--links", "direct"]
    objects = manifests(tmp_path, *flags)
    kubelet = Kubelet(ringavg, tmp_path, objects)
    policy = objects["NetworkPolicy", "agent"]["spec"]
    (rule,) = policy["ingress"]
    for part in ("1", "2", "3", "4", "coordinator"):
        is_agent, pod = part.isdigit(), objects["Job", part]["spec"]["template"]
        started = json.dumps(kubelet.prepare("Job", part))
        mounted = "".join(p.read_text() for p in (tmp_path / part).rglob("*") if p.is_file())
        assert exposed((started + mounted).encode()) == ({int(part)} if is_agent else set())
        assert mounted.count("BEGIN PRIVATE KEY") == is_agent + 1  # All have the broker's login.
        labels = pod["metadata"]["labels"].items()
        assert (policy["podSelector"]["matchLabels"].items() <= labels) == is_agent
        assert any(own["podSelector"]["matchLabels"].items() <= labels for own in rule["from"])
        if is_agent:
            (port,) = pod["spec"]["containers"][0]["ports"]
            assert rule["ports"] == [{"port": port["containerPort"]}]
            assert f":{port['containerPort']}" in started
    assert not exposed(
        json.dumps([v for (kind, _), v in objects.items() if kind != "Secret"]).encode()
    )


PROGRAM = """
import json, os
from ringavg import BlockingAgent
from model import FACTOR, STEPS

with BlockingAgent() as agent:
    for total in agent.loop(lambda ring, total: total + FACTOR * ring.sum(ring.id), 0, steps=STEPS):
        pass
print(json.dumps([total, os.environ["NO"], os.environ.get("TOKEN")]))
"""


@pytest.mark.slow
async def test_the_pods_run_a_program_and_go_on_with_its_next_version(ringavg, mosquitto, tmp_path):
    (app := tmp_path / "app").mkdir()
    (app / "main.py").write_text(PROGRAM)
    (app / "model.py").write_text("FACTOR, STEPS = 1, 2")
    flags = ["--size", 2, "--broker", mosquitto.url, "--program", app]
    flags += ["--env", f"NO={ANY_TEXT}", "--env", "2:TOKEN=$(NO)"]

    async def results(objects, image):
        """The folder `image` stands in for what the Dockerfile makes."""
        with tarfile.open(tmp_path / "ring/source/program.tar") as archive:
            archive.extractall(image, filter="data")
        (image / "venv").symlink_to(sys.prefix)
        kubelet = Kubelet(ringavg, tmp_path, objects, moved={"/opt/ringavg-program": str(image)})
        pods = []
        for part in ("coordinator", "1", "2"):
            words, env = kubelet.prepare("Job", part)
            assert ("TOKEN" in env, "NO" in env) == (part == "2", part != "coordinator")
            (work := image / f"work-{part}").mkdir()
            pods.append(ringavg.start(*words, env=env, cwd=work))
        found = [(await agent.exits()).lines[0] for agent in pods[1:]]
        pods[0].kill()
        return found

    objects = manifests(tmp_path, *flags)
    assert await results(objects, tmp_path / "one") == [[6, ANY_TEXT, None], [6, ANY_TEXT, "$(NO)"]]
    (app / "model.py").write_text("FACTOR, STEPS = 100, 3")
    deploy("update", tmp_path / "ring", "--program", app)
    after = await results(objects_in(tmp_path), tmp_path / "two")
    assert after == [[306, ANY_TEXT, None], [306, ANY_TEXT, "$(NO)"]]


async def test_the_embedded_broker_raises_its_limit_on_files_too(ringavg):
    port = free_port()
    broker = await Broker(ringavg, [*few_files(), RINGAVG, "broker", "--port", port], port).start()
    with crowd(port):
        await ringavg("run", 1, 2, "--broker", broker.url, "--timeout", 10).exits()


@pytest.mark.slow
async def test_the_pods_have_their_own_ids_and_the_flags_for_a_cluster(
    ringavg, mosquitto, tmp_path
):
    make_certificates(tmp_path)
    async with Relay(mosquitto.port, tls=server_context(tmp_path, "mqtt")) as relay:
        relay.admit = lambda _: 0
        urls = f"mqtts://127.0.0.1:{free_port()},mqtts://127.0.0.1:{relay.port}"
        flags = ["--broker", urls, "--ca-file", tmp_path / "ca.pem", "--alpn", "mqtt"]
        flags += ["--client-id", "a $(b)", "--max-message-bytes", 5000]
        objects = manifests(tmp_path, "--size", 2, *flags)
        kubelet = Kubelet(ringavg, tmp_path, objects)
        assert await kubelet.results() == [1.5] * 2
    assert sorted(relay.client_ids) == ["a $(b)-1", "a $(b)-2", "a $(b)-coordinator"]
    assert relay.protocols == ["mqtt"] * 3
    assert kubelet.prepare("Job", "coordinator")[0][-2:] == ["--max-message-bytes", "5000"]


def test_a_failed_job_keeps_its_pods_and_so_their_logs(tmp_path):
    objects = manifests(tmp_path, "--size", 2)
    for part in ("1", "coordinator"):
        assert objects["Job", part]["spec"]["template"]["spec"]["restartPolicy"] == "Never"


@pytest.mark.slow
async def test_the_pods_form_a_ring_on_an_existing_broker(ringavg, tmp_path):
    broker = await Secured(ringavg, tmp_path).start("mqtts+cert")
    rows = [{AWKWARD.strip(): value, "b": 1} for value in (1, 2, 9)]
    table, bundle = tmp_path / "table.json", tmp_path / "bundle.pem"
    table.write_text(json.dumps(rows))
    bundle.write_text((tmp_path / "ca.key").read_text() + (tmp_path / "ca.pem").read_text())
    inputs = ["--file", table, "--agents", 2, "--ring", AWKWARD]
    objects = manifests(tmp_path, *inputs, "--broker", broker.url, "--ca-file", bundle, *EXISTING)
    assert {kind for kind, _ in objects} == {"ConfigMap", "Job", "PersistentVolumeClaim"}
    assert objects["ConfigMap", "settings"]["data"]["RINGAVG_RING"] == AWKWARD
    assert "PRIVATE KEY" not in json.dumps(list(objects.values()))
    client = {"tls.crt": "client.pem", "tls.key": "client.key"}
    secrets = {
        "login": {"username": USER, "password": PASSWORD},
        "client": {key: (tmp_path / name).read_text() for key, name in client.items()},
    }
    results = await Kubelet(ringavg, tmp_path, objects, secrets).results()
    assert results == [pytest.approx({AWKWARD.strip(): 4, "b": 1})] * 2


def test_pods_are_limited_and_not_root(tmp_path):
    objects = manifests(tmp_path, "--size", 2, "--ring", "1e3")
    assert 'RINGAVG_RING: "1e3"' in (tmp_path / "ring" / "ringavg.yaml").read_text()
    for key in (("Deployment", "broker"), ("Job", "coordinator"), ("Job", "2")):
        pod = objects[key]["spec"]["template"]["spec"]
        assert pod["securityContext"]["runAsNonRoot"] and pod["securityContext"]["runAsUser"] > 0
        assert pod["securityContext"]["fsGroup"] == pod["securityContext"]["runAsGroup"]
        assert pod["containers"][0]["securityContext"]["readOnlyRootFilesystem"]
        assert pod["containers"][0]["resources"]["limits"].keys() == {"cpu", "memory"}
