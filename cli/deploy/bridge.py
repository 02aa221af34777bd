"""The Mosquitto bridge that joins a site's own broker to the hub, so that no device has to move."""

import re
from collections.abc import Iterable

from ...transport.mqtt.urls import BrokerUrl
from ..dashboard.home_assistant import BIRTH_TOPIC, HomeAssistantTopics
from .folder import Files, Secret

USER = "bridge"
CONFIGURATION = "ringavg-bridge.conf"

_INSTALLER = f"""\
#!/bin/sh
# Adds the bridge to this host's Mosquitto, and restarts that. Run it as root.
set -eu
cd "$(dirname "$0")"
test -d /etc/mosquitto/conf.d || {{ echo "there is no /etc/mosquitto/conf.d" >&2; exit 1; }}
install -m 644 ca.pem /etc/mosquitto/ringavg-ca.pem
install -m 640 -g mosquitto {CONFIGURATION} /etc/mosquitto/conf.d
systemctl restart mosquitto
"""


def files(
    url: BrokerUrl, password: str, readings: Iterable[str], assistant: HomeAssistantTopics | None
) -> Files:
    text = f"""\
connection ringavg
address {url.host}:{url.port}
bridge_cafile /etc/mosquitto/ringavg-ca.pem
remote_username {USER}
remote_password {password}
# Readings that were queued during an outage would arrive as if they were new.
cleansession true
restart_timeout 1 10
keepalive_interval 20
"""
    if assistant is None:
        text += "notifications false\n"
    else:
        if _pattern(assistant.availability) == assistant.availability:
            text += f"""\
# While the hub is out of reach, this makes the entities unavailable.
notifications_local_only true
notification_topic {assistant.availability}
"""
        else:  # They expire instead.
            text += "notifications false\n"
        text += f"""\
topic {assistant.all_configs} in
topic {_pattern(assistant.all_states.removesuffix("#"))}# in
topic {BIRTH_TOPIC} out
"""
    for topic in readings:
        text = with_reading(text, topic)
    return {CONFIGURATION: Secret(text), "install.sh": _INSTALLER}


def with_reading(text: str, topic: str) -> str:
    return text if _line(topic) in text else text + _line(topic)


def without_reading(text: str, topic: str, others: Iterable[str]) -> str:
    return text if _line(topic) in map(_line, others) else text.replace(_line(topic), "")


def _line(topic: str) -> str:
    return f"topic {_pattern(topic)} out\n"


def _pattern(topic: str) -> str:
    """Mosquitto 2.0 cannot quote a space. The hub drops whatever else a + lets through."""
    return "/".join("+" if re.search(r'[\s"]', level) else level for level in topic.split("/"))
