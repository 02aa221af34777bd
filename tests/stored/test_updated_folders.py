"""Once updated, a release's folder has what a new one has, and its own secrets.

The tests of `deploy` run what is in a new one.
"""

import re
from pathlib import Path

import pytest
from samples import unpack

from ringavg.dashboard.logins import Logins
from ringavg.protocol.errors import InputError
from support.deployed import deploy

ROWS = "--file rows.csv --weight-column w"
HUB = "--broker mqtts://127.0.0.1:18883"
# What differs between any two folders: keys, passwords, and the marks of states and images.
RANDOM = re.compile(
    r"-----BEGIN.*?-----END|ed25519 \S+|\b[0-9a-f]{48}\b|-[0-9a-f]{8}\b|:\d\.\d\.\d[\w-]*\b(?!\.)",
    re.S,
)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("rows.csv").write_text("x,w\n1,1\n2,1\n9,2\n")


def stored(name):
    return unpack(name, Path("ring"), lambda: 18883)


def contents():
    return {str(path): path.read_text() for path in Path("ring").rglob("[!.]*") if path.is_file()}


def edit(name, old, new):
    text = (path := Path("ring", name)).read_text()
    assert old in text
    path.write_text(text.replace(old, new))


def alike(name):
    """The file in the updated folder and in the new one, without what is random."""
    return [RANDOM.sub("", Path(folder, name).read_text()) for folder in ("ring", "new")]


def test_a_bridge_gets_its_notices():
    stored("0.3/bridge.txt")
    before, printed = contents(), deploy("update ring")
    sensors = "--size 3 --min-agents 2 --topic rooms/{id} --field t --every 0.2"
    deploy(f"hosts {sensors} --bridge --home-assistant {HUB} --out new")
    for name in ("bridge/ringavg-bridge.conf", "broker/install.sh"):
        updated, new = alike(name)
        assert updated == new
    updated, new = (set(text.splitlines()) for text in alike("agent-2/ringavg.env"))
    assert updated == new
    updated, new = (
        {frozenset(user.splitlines()) for user in text.split("\n\n")}
        for text in alike("broker/access.acl")
    )
    assert updated == new

    after, own = contents(), "ring/bridge/ringavg-bridge.conf"
    secrets = [name for name in before if re.search(r"password|\.pem|\.key", name)]
    assert secrets and all(after[name] == before[name] for name in secrets)
    assert f"remote_password {before['ring/bridge/password']}" in after[own]
    assert after[f"{own}.old"] == before[own] and f"{own}.old" in printed
    # The hub must let the notices through before the bridge sends any.
    assert re.findall(r"sh (\S+)/install", printed)[:3] == ["broker", "bridge", "coordinator"]
    assert "already" in deploy("update ring")


@pytest.mark.parametrize(
    ("sample", "flags"),
    [
        ("0.1/kubernetes.txt", ROWS),
        (
            "0.2/kubernetes.txt",
            "1 2 9 --broker mqtts://mq.example --ca-file ca.pem --login-secret login --tls-secret "
            "client --client-id pod-a --alpn mqtt --max-message-bytes 5000 --ring $b",
        ),
        (
            "0.3/kubernetes.txt",
            f"{ROWS} --private --fast --bound 100 --links direct --image registry.example/ring:1",
        ),
        (
            "0.3/compose.txt",
            f"{ROWS} --private --bound 99 --fast --barrier round --links direct --ring $a",
        ),
    ],
)
def test_a_ring_in_containers(sample, flags):
    target = Path(sample).stem
    name = "ringavg.yaml" if target == "kubernetes" else "docker-compose.yml"
    before = (stored(sample) / name).read_text()
    kept = re.findall(r"-----BEGIN.*?-----END[ A-Z]*-----|\d ed25519 \S+", before, re.S)
    if "--ca-file" in flags:
        Path("ca.pem").write_text(kept[0].replace("    ", ""))
    printed = deploy("update ring")
    deploy(f"{target} {flags} --out new")
    updated, new = (text.replace("/ring:1", "/ring") for text in alike(name))
    assert updated == new
    after = contents()
    assert all(text in after[f"ring/{name}"] for text in kept)
    assert after[f"ring/{name}.old"] == before and f"{name}.old" in printed
    assert Path("ring", name).stat().st_mode == Path("new", name).stat().st_mode
    assert "already" in deploy("update ring") and contents() == after


def test_the_hosts_of_0_2_get_what_later_releases_gave():
    stored("0.2/sensors.txt")
    edit("agent-1/ringavg-agent-1.service", "ringavg agent\n", "ringavg agent --weight 2.5\n")
    edit(
        "dashboard/ringavg-dashboard.service", "/ringavg dashboard", "/ringavg dashboard --host ::"
    )
    printed, after = deploy("update ring"), contents()
    settings = after["ring/agent-1/ringavg.env"].splitlines()
    assert {'RINGAVG_FOREVER="1"', 'RINGAVG_WEIGHT="2.5"'} <= set(settings)
    assert "--weight" not in after["ring/agent-1/ringavg-agent-1.service"]
    rights = after["ring/broker/access.acl"].partition("user dashboard")[2].partition("user")[0]
    assert "topic read homeassistant/status\n" in rights

    assert "--host :: --login login\n" in after["ring/dashboard/ringavg-dashboard.service"]
    Logins(login := Path("ring/dashboard/login"))
    assert str(login) in printed and login.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize(
    ("sample", "name", "old", "new"),
    [
        (
            "0.2/sensors.txt",
            "agent-2/ringavg.env",
            "RINGAVG_ID",
            "RINGAVG_TOPIC_BROKER=mqtt://site\nRINGAVG_TOPIC_PASSWORD=s3cret\nRINGAVG_ID",
        ),
        ("0.2/kubernetes.txt", "ringavg.yaml", "mqtts://", "mqtt://"),
    ],
)
def test_a_password_with_no_tls_needs_the_owners_word(sample, name, old, new):
    stored(sample)
    edit(name, old, new)
    if name == "ringavg.yaml":  # These go only with TLS.
        edit(name, "RINGAVG_ALPN", "UNUSED")
    before = contents()
    with pytest.raises(InputError, match=r"unencrypted.*--insecure"):
        deploy("update ring")
    assert contents() == before
    deploy("update ring --insecure")
    assert re.search('RINGAVG_INSECURE(=|: )"1"', Path("ring", name).read_text())
