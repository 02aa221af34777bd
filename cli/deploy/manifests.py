"""The Kubernetes objects of one ring.

Users' text goes only into ConfigMaps, where Kubernetes expands no $(VARIABLE).
"""

import hashlib
import re
from dataclasses import dataclass
from typing import Any

from ...transport.mqtt.topics import DEFAULT_RING
from ...transport.settings import DEFAULT_JOIN_TIMEOUT_S, client_id_of
from .images import BROKER_COMMAND, BROKER_IMAGE, MOSQUITTO_CONF
from .plan import Plan

Object = dict[str, Any]

_PORT = 1883
_RETRIES = 3
_AGENT_SCRIPT = """\
export RINGAVG_ID=$((JOB_COMPLETION_INDEX + 1))
export RINGAVG_VALUE="$(sed -n "${RINGAVG_ID}p" /etc/ringavg/values)"
"""
# The settings hold the coordinator's client id.
_CLIENT_ID = 'export RINGAVG_CLIENT_ID="${RINGAVG_CLIENT_ID%coordinator}$RINGAVG_ID"\n'
_WEIGHT = ' --weight "$(sed -n "${RINGAVG_ID}p" /etc/ringavg/weights)"'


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


def object_name(ring: str) -> str:
    """A name that Kubernetes accepts, and that differs for any two rings."""
    if ring == DEFAULT_RING:
        return "ringavg"
    slug = re.sub(r"[^a-z0-9]+", "-", ring.lower())[:24].strip("-")
    if slug != ring:
        slug = f"{slug}-{hashlib.sha256(ring.encode()).hexdigest()[:8]}".lstrip("-")
    return f"ringavg-{slug}"


class Manifests:
    def __init__(self, plan: Plan, cluster: Cluster) -> None:
        self._plan = plan
        self._cluster = cluster
        self._name = object_name(plan.topics.ring)

    def objects(self) -> list[Object]:
        members = self._plan.members
        inputs = {"values": "".join(f"{member.value}\n" for member in members)}
        script = _AGENT_SCRIPT + _CLIENT_ID * bool(self._cluster.client_id) + "exec ringavg agent"
        if any(member.weight for member in members):
            inputs["weights"] = "".join(f"{member.weight or 1}\n" for member in members)
            script += _WEIGHT
        agents = {"completionMode": "Indexed", "completions": len(members)}
        agents |= {"parallelism": len(members), "backoffLimit": _RETRIES * len(members)}
        # Kubernetes turns $$ back into $, and would look up $(...) itself.
        agents["template"] = self._member("agent", ["sh", "-c", script.replace("$", "$$")])
        coordinator = self._member("coordinator", ["ringavg", *self._plan.coordinator_arguments])
        ca = self._cluster.ca
        return [
            *([] if self._cluster.broker else self._broker()),
            *([self._object("v1", "ConfigMap", "ca", data={"ca.pem": ca})] if ca else []),
            self._object("v1", "ConfigMap", "settings", data=self._settings()),
            self._object("v1", "ConfigMap", "inputs", data=inputs),
            self._job("coordinator", {"backoffLimit": _RETRIES, "template": coordinator}),
            self._job("agent", agents),
        ]

    def _settings(self) -> dict[str, str]:
        cluster = self._cluster
        settings = {
            "RINGAVG_BROKER": cluster.broker or f"mqtt://{self._name}-broker:{_PORT}",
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
        return settings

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

    def _member(self, part: str, command: list[str]) -> Object:
        cluster = self._cluster
        container: Object = {
            "image": cluster.image,
            "command": command,
            "envFrom": [{"configMapRef": {"name": f"{self._name}-settings"}}],
        }
        if secret := cluster.login_secret:
            container["env"] = [
                {
                    "name": f"RINGAVG_{key.upper()}",
                    "valueFrom": {"secretKeyRef": {"name": secret, "key": key}},
                }
                for key in ("username", "password")
            ]
        volumes = {"ringavg": self._config_map("inputs")} if part == "agent" else {}
        if cluster.ca:
            volumes["ringavg-ca"] = self._config_map("ca")
        if secret := cluster.tls_secret:
            volumes["ringavg-tls"] = {"secret": {"secretName": secret, "defaultMode": 0o440}}
        # With OnFailure, a Job that gives up deletes its pods, and their logs with them.
        return self._pod(part, container, volumes, 10001, "Never")

    def _broker(self) -> list[Object]:
        container = {
            "image": BROKER_IMAGE,
            "command": BROKER_COMMAND,
            "ports": [{"containerPort": _PORT}],
            "readinessProbe": {"tcpSocket": {"port": _PORT}},
        }
        labels = self._labels("broker")
        pod = self._pod(
            "broker", container, {"ringavg": self._config_map("broker")}, 1883, "Always"
        )
        # Two brokers at once would split the ring.
        single = {"replicas": 1, "strategy": {"type": "Recreate"}}
        deployment = single | {"selector": {"matchLabels": labels}, "template": pod}
        service = {"selector": labels, "ports": [{"name": "mqtt", "port": _PORT}]}
        ring = {"podSelector": {"matchLabels": self._labels()}}
        policy = {
            "podSelector": {"matchLabels": labels},
            "policyTypes": ["Ingress"],
            "ingress": [{"from": [ring], "ports": [{"port": _PORT}]}],
        }
        return [
            self._object("v1", "ConfigMap", "broker", data={"mosquitto.conf": MOSQUITTO_CONF}),
            self._object("networking.k8s.io/v1", "NetworkPolicy", "broker", spec=policy),
            self._object("v1", "Service", "broker", spec=service),
            self._object("apps/v1", "Deployment", "broker", spec=deployment),
        ]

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
