"""The Kubernetes objects of one ring.

Users' text goes only into ConfigMaps and Secrets, where Kubernetes expands no $(VARIABLE).
"""

import hashlib
import re
from dataclasses import dataclass, replace
from typing import Any

from ..transport.access import DEFAULT_JOIN_TIMEOUT_S, client_id_of, variable
from ..transport.mqtt.topics import DEFAULT_RING
from .certificates import Authority
from .images import BROKER_COMMAND, BROKER_IMAGE, CLUSTER_MOSQUITTO_CONF, CLUSTER_PORT, LINK_PORT
from .keys import IDENTITY_FILE, ROSTER_FILE, Keys
from .plan import Plan

Object = dict[str, Any]

_RETRIES = 3
_AGENT_SCRIPT = """\
export RINGAVG_ID=$((JOB_COMPLETION_INDEX + 1))
export RINGAVG_VALUE="$(sed -n "${RINGAVG_ID}p" /etc/ringavg/values)"
"""
# The settings hold the coordinator's client id.
_CLIENT_ID = 'export RINGAVG_CLIENT_ID="${RINGAVG_CLIENT_ID%coordinator}$RINGAVG_ID"\n'
_WEIGHT = 'export RINGAVG_WEIGHT="$(sed -n "${RINGAVG_ID}p" /etc/ringavg/weights)"\n'
_PRIVATE_SCRIPT = """\
export RINGAVG_ID={id}
export RINGAVG_VALUE="$(cat /etc/ringavg/value)"
"""
_PRIVATE_WEIGHT = 'export RINGAVG_WEIGHT="$(cat /etc/ringavg/weight)"\n'
_LISTEN = f"""\
case $POD_IP in *:*) POD_IP="[$POD_IP]" ;; esac
export RINGAVG_LISTEN="$POD_IP:{LINK_PORT}"
"""


@dataclass(frozen=True)
class Cluster:
    """With no `broker`, the ring gets one of its own."""

    image: str
    broker: str | None
    ca: str | None
    login_secret: str | None
    tls_secret: str | None
    client_id: str | None
    alpn: str | None
    is_insecure: bool


def object_name(ring: str) -> str:
    """A name that Kubernetes accepts, and that differs for any two rings."""
    if ring == DEFAULT_RING:
        return "ringavg"
    slug = re.sub(r"[^a-z0-9]+", "-", ring.lower())[:24].strip("-")
    if slug != ring:
        slug = f"{slug}-{hashlib.sha256(ring.encode()).hexdigest()[:8]}".lstrip("-")
    return f"ringavg-{slug}"


def _secret(name: str) -> Object:
    """A volume that the container's user can read, since the pod's fsGroup owns it."""
    return {"secret": {"secretName": name, "defaultMode": 0o440}}


class Manifests:
    def __init__(self, plan: Plan, cluster: Cluster) -> None:
        self._plan = plan
        self._name = object_name(plan.topics.ring)
        self._own_broker: list[Object] = []
        if cluster.broker is None:
            authority = Authority.new(is_rsa=False)  # Its key is thrown away.
            self._own_broker = self._broker(authority)
            cluster = replace(
                cluster,
                broker=f"mqtts://{self._name}-broker:{CLUSTER_PORT}",
                ca=authority.own().certificate,
                tls_secret=f"{self._name}-client",
            )
        self._cluster = cluster

    def objects(self) -> list[Object]:
        ways, keys, ca = self._plan.ways, self._plan.keys, self._cluster.ca
        command = ["ringavg", *ways.coordinator_arguments()]
        coordinator = self._member("coordinator", {"command": command}, {})
        inputs, agents = self._private_agents(keys) if keys else self._indexed_agents()
        return [
            *self._own_broker,
            *([self._object("v1", "ConfigMap", "ca", data={"ca.pem": ca})] if ca else []),
            self._object("v1", "ConfigMap", "settings", data=self._settings()),
            *inputs,
            *([self._policy("agent", "agent", LINK_PORT)] if ways.is_direct else []),
            self._job("coordinator", {"backoffLimit": _RETRIES, "template": coordinator}),
            *agents,
        ]

    def _indexed_agents(self) -> tuple[list[Object], list[Object]]:
        """A ConfigMap of all inputs, and one Job, whose pods each pick their line."""
        members = self._plan.members
        inputs = {"values": "".join(f"{member.value}\n" for member in members)}
        if any(member.weight for member in members):
            inputs["weights"] = "".join(f"{member.weight or 1}\n" for member in members)
        volumes = {"ringavg": self._config_map("inputs")}
        spec = {
            "completionMode": "Indexed",
            "completions": len(members),
            "parallelism": len(members),
            "backoffLimit": _RETRIES * len(members),
            "template": self._agent(_AGENT_SCRIPT + _WEIGHT * ("weights" in inputs), volumes),
        }
        return [self._object("v1", "ConfigMap", "inputs", data=inputs)], [self._job("agent", spec)]

    def _private_agents(self, keys: Keys) -> tuple[list[Object], list[Object]]:
        """The roster, and a Secret and a Job for each agent: one Job's pods share their volumes."""
        inputs = [self._object("v1", "ConfigMap", "roster", data={ROSTER_FILE: keys.roster})]
        jobs = []
        for member in self._plan.members:
            own = {IDENTITY_FILE: keys.identities[member.id], "value": member.value}
            own |= {"weight": member.weight} if member.weight else {}
            inputs.append(self._object("v1", "Secret", member.name, stringData=own))
            volumes = {
                "ringavg": _secret(f"{self._name}-{member.name}"),
                "ringavg-roster": self._config_map("roster"),
            }
            script = _PRIVATE_SCRIPT.format(id=member.id)
            pod = self._agent(script + _PRIVATE_WEIGHT * ("weight" in own), volumes)
            jobs.append(self._job(member.name, {"backoffLimit": _RETRIES, "template": pod}))
        return inputs, jobs

    def _agent(self, script: str, volumes: Object) -> Object:
        """`script` sets the agent's id, value and weight."""
        own: Object = {}
        if self._cluster.client_id:
            script += _CLIENT_ID
        if self._plan.ways.is_direct:
            script += _LISTEN
            own["ports"] = [{"name": "links", "containerPort": LINK_PORT}]
            pod_ip = {"fieldRef": {"fieldPath": "status.podIP"}}
            own["env"] = [{"name": "POD_IP", "valueFrom": pod_ip}]
        # Kubernetes turns $$ back into $, and would look up $(...) itself.
        script = f"{script}exec ringavg agent".replace("$", "$$")
        return self._member("agent", {"command": ["sh", "-c", script], **own}, volumes)

    def _settings(self) -> dict[str, str]:
        cluster = self._cluster
        settings = {
            "RINGAVG_BROKER": str(cluster.broker),
            "RINGAVG_RING": self._plan.topics.ring,
            "RINGAVG_SIZE": str(self._plan.size),
            # Set, it also makes a pod wait this long for a broker whose image is on its way.
            "RINGAVG_JOIN_TIMEOUT": f"{DEFAULT_JOIN_TIMEOUT_S:g}",
        }
        if cluster.ca:
            settings["RINGAVG_CA_FILE"] = "/etc/ringavg-ca/ca.pem"
        if cluster.tls_secret:
            settings["RINGAVG_CERT_FILE"] = "/etc/ringavg-tls/tls.crt"
            settings["RINGAVG_KEY_FILE"] = "/etc/ringavg-tls/tls.key"
        if cluster.client_id:
            settings["RINGAVG_CLIENT_ID"] = client_id_of("coordinator", cluster.client_id)
        if cluster.alpn:
            settings["RINGAVG_ALPN"] = cluster.alpn
        if cluster.is_insecure:
            settings["RINGAVG_INSECURE"] = "1"
        files = f"/etc/ringavg/{IDENTITY_FILE}", f"/etc/ringavg-roster/{ROSTER_FILE}"
        for_agents = self._plan.ways.agent_settings(*files)
        return settings | {variable(keyword): text for keyword, text in for_agents.items()}

    def _labels(self, part: str | None = None) -> dict[str, str]:
        labels = {"app.kubernetes.io/name": "ringavg", "app.kubernetes.io/instance": self._name}
        return labels | ({"app.kubernetes.io/component": part} if part else {})

    def _object(self, api: str, kind: str, part: str, **body: object) -> Object:
        metadata = {"name": f"{self._name}-{part}", "labels": self._labels(part)}
        return {"apiVersion": api, "kind": kind, "metadata": metadata, **body}

    def _job(self, part: str, spec: Object) -> Object:
        return self._object("batch/v1", "Job", part, spec=spec)

    def _config_map(self, part: str) -> Object:
        return {"configMap": {"name": f"{self._name}-{part}"}}

    def _policy(self, part: str, callers: str | None, port: int) -> Object:
        """Only this ring's pods, or those of one part of it, may connect to `part`."""
        allowed = {"podSelector": {"matchLabels": self._labels(callers)}}
        spec = {
            "podSelector": {"matchLabels": self._labels(part)},
            "policyTypes": ["Ingress"],
            "ingress": [{"from": [allowed], "ports": [{"port": port}]}],
        }
        return self._object("networking.k8s.io/v1", "NetworkPolicy", part, spec=spec)

    def _member(self, part: str, own: Object, volumes: Object) -> Object:
        cluster = self._cluster
        container: Object = {
            "image": cluster.image,
            **own,
            "envFrom": [{"configMapRef": {"name": f"{self._name}-settings"}}],
        }
        if secret := cluster.login_secret:
            container["env"] = own.get("env", []) + [
                {
                    "name": f"RINGAVG_{key.upper()}",
                    "valueFrom": {"secretKeyRef": {"name": secret, "key": key}},
                }
                for key in ("username", "password")
            ]
        volumes = dict(volumes)
        if cluster.ca:
            volumes["ringavg-ca"] = self._config_map("ca")
        if secret := cluster.tls_secret:
            volumes["ringavg-tls"] = _secret(secret)
        # With OnFailure, a Job that gives up deletes its pods, and their logs with them.
        return self._pod(part, container, volumes, 10001, "Never")

    def _broker(self, authority: Authority) -> list[Object]:
        container = {
            "image": BROKER_IMAGE,
            "command": BROKER_COMMAND,
            "ports": [{"containerPort": CLUSTER_PORT}],
            "readinessProbe": {"tcpSocket": {"port": CLUSTER_PORT}},
        }
        labels = self._labels("broker")
        volumes = {
            "ringavg": self._config_map("broker"),
            "ringavg-ca": self._config_map("ca"),
            "ringavg-tls": _secret(f"{self._name}-server"),
        }
        pod = self._pod("broker", container, volumes, 1883, "Always")
        # Two brokers at once would split the ring.
        single = {"replicas": 1, "strategy": {"type": "Recreate"}}
        deployment = single | {"selector": {"matchLabels": labels}, "template": pod}
        service = {"selector": labels, "ports": [{"name": "mqtts", "port": CLUSTER_PORT}]}
        configuration = {"mosquitto.conf": CLUSTER_MOSQUITTO_CONF}
        return [
            self._certificate("server", authority, f"{self._name}-broker"),
            self._certificate("client", authority, None),
            self._object("v1", "ConfigMap", "broker", data=configuration),
            self._policy("broker", None, CLUSTER_PORT),
            self._object("v1", "Service", "broker", spec=service),
            self._object("apps/v1", "Deployment", "broker", spec=deployment),
        ]

    def _certificate(self, part: str, authority: Authority, host: str | None) -> Object:
        issued = authority.issue(part, host)
        files = {"tls.crt": issued.certificate, "tls.key": issued.key.text}
        return self._object("v1", "Secret", part, type="kubernetes.io/tls", stringData=files)

    def _pod(self, part: str, own: Object, volumes: Object, user: int, restart: str) -> Object:
        """Each volume is mounted at /etc/ and its name."""
        # Only an agent's needs are the same on a ring of any size.
        memory = "256Mi" if part == "agent" else f"{256 + self._plan.size // 8}Mi"
        container = {
            "name": part,
            **own,
            "terminationMessagePolicy": "FallbackToLogsOnError",
            "resources": {
                "requests": {"cpu": "50m", "memory": "96Mi"},
                "limits": {"cpu": "1", "memory": memory},
            },
            "securityContext": {
                "allowPrivilegeEscalation": False,
                "readOnlyRootFilesystem": True,
                "capabilities": {"drop": ["ALL"]},
            },
            "volumeMounts": [
                {"name": name, "mountPath": f"/etc/{name}", "readOnly": True} for name in volumes
            ],
        }
        spec = {
            "restartPolicy": restart,
            "automountServiceAccountToken": False,
            "enableServiceLinks": False,
            "securityContext": {
                "runAsNonRoot": True,
                **dict.fromkeys(("runAsUser", "runAsGroup", "fsGroup"), user),
                "seccompProfile": {"type": "RuntimeDefault"},
            },
            "containers": [container],
            "volumes": [{"name": name, **source} for name, source in volumes.items()],
        }
        return {"metadata": {"labels": self._labels(part)}, "spec": spec}
