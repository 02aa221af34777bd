"""How one host's folder becomes a service: its environment file, its unit and its installer."""

import re
from collections.abc import Mapping, Sequence

from ..transport.access import variable
from .folder import Files

USER = "ringavg"
RINGAVG = "/opt/ringavg/bin/ringavg"
PYTHON = "/opt/ringavg/bin/python"
SETTINGS = "ringavg.env"

# A running service takes in a change to any other file by itself, or on a reload.
_READ_AT_START = "password login identity.pem roster.txt program.py"

_INSTALL_RINGAVG = """\
sum=$(cd ../source && find ringavg *.toml *.txt -type f | sort | xargs cat | cksum)
if [ "$sum" != "$(cat /opt/ringavg/source.sum 2>/dev/null)" ]; then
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
  echo "$sum" > /opt/ringavg/source.sum
fi
# A copy among the service's files shows whether it runs this version.
echo "$sum" > source.sum
"""

_CHECK_MOSQUITTO = r"""test -x /usr/sbin/mosquitto ||
  { echo "install mosquitto first" >&2; exit 1; }
# From version 3 on, plugins read the passwords and the access list.
if /usr/sbin/mosquitto -h | grep -q '^mosquitto version [3-9]'; then
  for kind in password acl; do
    plugin=$(find /usr/lib /usr/local/lib -name "mosquitto_${kind}_file.so" | head -n 1)
    test -n "$plugin" || { echo "install Mosquitto's ${kind}_file plugin" >&2; exit 1; }
    sed -i "s|^${kind}_file |global_plugin $plugin\nplugin_opt_&|" mosquitto.conf
  done
fi
"""


def environment_file(settings: Mapping[str, object]) -> str:
    """Inside double quotes, systemd and a shell undo the same four escapes."""
    escaped = {key: re.sub(r'(["\\$`])', r"\\\1", str(value)) for key, value in settings.items()}
    return "".join(f'{variable(key)}="{text}"\n' for key, text in escaped.items())


def setting_in(text: str, key: str) -> str | None:
    """Its value in an environment file, which its owner may have edited."""
    if not (found := re.findall(rf"^{variable(key)}=(.*?)\s*$", text, re.M)):
        return None
    value: str = found[-1]
    if len(value) > 1 and value[0] == value[-1] == "'":
        return value[1:-1]
    return re.sub(r'\\(["\\$`])', r"\1", value.removeprefix('"').removesuffix('"'))


def with_settings(text: str, settings: Mapping[str, object]) -> str:
    """The same environment file with these set, or with None, unset. Other lines stay."""
    lines = (text if text.endswith("\n") else text + "\n").splitlines(keepends=True)
    for key, value in settings.items():
        places = [at for at, line in enumerate(lines) if line.startswith(f"{variable(key)}=")]
        for at in places:
            lines[at] = ""
        if value is not None:
            lines.insert(places[-1] if places else len(lines), environment_file({key: value}))
    return "".join(lines)


def unit_name(service: str) -> str:
    return f"ringavg-{service}.service"


def member_unit(
    service: str, folder: str, command: Sequence[str], restart: str, user: str, settings: str
) -> Files:
    """`settings` is the name of its environment file."""
    lines = [
        f"EnvironmentFile=/etc/ringavg/{folder}/{settings}",
        f"ExecStart={' '.join(command)}",
        f"Restart={restart}",
        "# Bad settings do not mend themselves.",
        "RestartPreventExitStatus=2",
        "SuccessExitStatus=143",
        "# The one folder to which it may write.",
        f"StateDirectory=ringavg-{service}",
    ]
    return _unit(service, folder, user, lines, f"{settings} source.sum {_READ_AT_START}")


def member_service(name: str, command: Sequence[str], restart: str, user: str = USER) -> Files:
    unit = member_unit(name, name, command, restart, user, SETTINGS)
    return {**unit, "install.sh": _installer(name, user, _INSTALL_RINGAVG, "start")}


def broker_service(port: int) -> Files:
    lines = [
        "ExecStart=/usr/sbin/mosquitto -c mosquitto.conf",
        "ExecReload=/bin/kill -HUP $MAINPID",
        "Restart=always",
        "LimitNOFILE=65536",
    ]
    if port < 1024:
        lines.append("AmbientCapabilities=CAP_NET_BIND_SERVICE")
    # A user of its own keeps the broker's key from a coordinator on the same host.
    user = "ringavg-broker"
    installer = _installer("broker", user, _CHECK_MOSQUITTO, "reload-or-restart")
    return {**_unit("broker", "broker", user, lines, "mosquitto.conf"), "install.sh": installer}


def _unit(service: str, folder: str, user: str, lines: list[str], restart_on: str) -> Files:
    own_lines = "\n".join(lines)
    text = f"""\
[Unit]
Description=ringavg {service}
Wants=network-online.target
After=network-online.target
StartLimitIntervalSec=0

[Service]
User={user}
WorkingDirectory=/etc/ringavg/{folder}
{own_lines}
RestartSec=2
NoNewPrivileges=yes
ProtectSystem=strict
ProtectHome=yes
PrivateTmp=yes

[Install]
WantedBy=multi-user.target
# install.sh restarts it only if this file or one of these has changed.
X-RestartOn={restart_on}
"""
    return {unit_name(service): text}


def _installer(folder: str, user: str, preparation: str, if_unchanged: str) -> str:
    home = f"/etc/ringavg/{folder}"
    return f"""\
#!/bin/sh
# Installs this folder as {home}, and starts its services. Run it as root.
# Run it again after a change: it restarts only what must be restarted.
set -eu
umask 022
cd "$(dirname "$0")"
test "$(id -u)" = 0 || {{ echo "run this as root" >&2; exit 1; }}
{preparation}\
id {user} >/dev/null 2>&1 ||
  useradd --system --user-group --home-dir /nonexistent --shell /usr/sbin/nologin {user}
install -d -m 700 -o {user} -g {user} {home}
# The list outlasts a run that is cut short.
changed={home}/.restart
for unit in *.service; do
  cmp -s "$unit" "/etc/systemd/system/$unit" || echo "$unit" >> $changed
  for file in $(sed -n 's/^X-RestartOn=//p' "$unit"); do
    [ ! -e "$file" ] || cmp -s "$file" "{home}/$file" || echo "$unit" >> $changed
  done
done
for file in *; do
  case $file in
    install.sh) ;;
    *.service) install -m 644 "$file" /etc/systemd/system ;;
    *) install -m 600 -o {user} -g {user} "$file" {home} ;;
  esac
done
systemctl daemon-reload
for unit in *.service; do
  systemctl enable "$unit"
  grep -qsx "$unit" $changed && action=restart || action={if_unchanged}
  systemctl $action "$unit"
done
rm -f $changed
"""
