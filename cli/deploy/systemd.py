"""How one host's folder becomes a service: its environment file, its unit and its installer."""

import re
from collections.abc import Mapping

from ...transport.settings import variable
from .folder import Files

USER = "ringavg"

_RINGAVG = "/opt/ringavg/bin/ringavg"

_INSTALL_RINGAVG = """\
python3 -m venv /opt/ringavg
if ! /opt/ringavg/bin/pip install -c ../source/constraints.txt ../source; then
  echo "WARNING: the versions in constraints.txt could not be installed; taking the newest." >&2
  /opt/ringavg/bin/pip install ../source
fi
imports() { /opt/ringavg/bin/python -I -c 'import ringavg.agent, ringavg.coordinator, uvloop'; }
# numpy for 32-bit Raspberry Pi OS comes without the OpenBLAS that it needs.
if imports 2>&1 | grep -q libopenblas; then
  apt-get install -y libopenblas0-pthread || echo "could not install libopenblas0-pthread" >&2
fi
if ! imports; then
  echo "ringavg cannot be imported; install what is missing above, and run this again" >&2
  exit 1
fi
"""


def environment_file(settings: Mapping[str, object]) -> str:
    """Inside double quotes, systemd and a shell undo the same four escapes."""
    escaped = {key: re.sub(r'(["\\$`])', r"\\\1", str(value)) for key, value in settings.items()}
    return "".join(f'{variable(key)}="{text}"\n' for key, text in escaped.items())


def member_service(name: str, arguments: list[str], restart: str, user: str = USER) -> Files:
    settings = [
        f"EnvironmentFile=/etc/ringavg/{name}/ringavg.env",
        f"ExecStart={_RINGAVG} {' '.join(arguments)}",
        f"Restart={restart}",
        "# Bad settings do not mend themselves.",
        "RestartPreventExitStatus=2",
        "SuccessExitStatus=143",
    ]
    return _service(name, user, settings, _INSTALL_RINGAVG)


def broker_service(port: int) -> Files:
    settings = [
        "ExecStart=/usr/sbin/mosquitto -c mosquitto.conf",
        "ExecReload=/bin/kill -HUP $MAINPID",
        "Restart=always",
        "LimitNOFILE=65536",
    ]
    if port < 1024:
        settings.append("AmbientCapabilities=CAP_NET_BIND_SERVICE")
    check = 'test -x /usr/sbin/mosquitto || { echo "install mosquitto first" >&2; exit 1; }\n'
    # A user of its own keeps the broker's key from a coordinator on the same host.
    return _service("broker", "ringavg-broker", settings, check)


def _service(name: str, user: str, settings: list[str], preparation: str) -> Files:
    unit, home, own_lines = f"ringavg-{name}.service", f"/etc/ringavg/{name}", "\n".join(settings)
    return {
        unit: f"""\
[Unit]
Description=ringavg {name}
Wants=network-online.target
After=network-online.target
StartLimitIntervalSec=0

[Service]
User={user}
WorkingDirectory={home}
{own_lines}
RestartSec=2
NoNewPrivileges=yes
ProtectSystem=strict
ProtectHome=yes
PrivateTmp=yes

[Install]
WantedBy=multi-user.target
""",
        "install.sh": f"""\
#!/bin/sh
# Installs this folder as {home}, and starts its service. Run it as root.
set -eu
umask 022
cd "$(dirname "$0")"
test "$(id -u)" = 0 || {{ echo "run this as root" >&2; exit 1; }}
{preparation}\
id {user} >/dev/null 2>&1 ||
  useradd --system --user-group --home-dir /nonexistent --shell /usr/sbin/nologin {user}
install -d -m 700 -o {user} -g {user} {home}
for file in *; do
  case $file in
    install.sh) ;;
    *.service) install -m 644 "$file" /etc/systemd/system ;;
    *) install -m 600 -o {user} -g {user} "$file" {home} ;;
  esac
done
systemctl daemon-reload
systemctl enable {unit}
systemctl restart {unit}
""",
    }
