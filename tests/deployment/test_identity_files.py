"""Identities and rosters as files: who may read them, and how editors save them."""

import os
import shlex
import sys

import pytest

from ringavg import Agent, InputError
from ringavg.transport.identities import read_keys
from support.deployed import need_namespaces
from support.walks import run

CHECK = """
import glob
from ringavg.transport.identities import read_keys
for path in sorted(glob.glob("*/1.pem")):
    try:
        read_keys(1, path, "roster.txt")
        print(path.partition("/")[0])
    except Exception as error:
        assert "chmod 600" in str(error)
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_files_as_notepad_and_powershell_save_them(keys, encoding):
    identity, roster = keys(1)["identity"], keys(1)["roster"]
    expected = read_keys(1, identity, roster)
    roster.write_text(f"# Küche\n{roster.read_text()}", encoding, newline="\r\n")
    identity.write_text(identity.read_text(), encoding, newline="\r\n")
    assert read_keys(1, identity, roster) == expected


def test_a_roster_that_is_empty_or_in_two_encodings_is_named(keys, caplog):
    identity, roster = keys(1)["identity"], keys(1)["roster"]
    first, rest = roster.read_text().split("\n", 1)
    for data, cause in (
        (b"", "has no line for agent 1"),
        (f"{first}\n".encode() + rest.encode("utf-16-le"), "line 2 of the roster"),
    ):
        roster.write_bytes(data)
        with pytest.raises(InputError, match=cause):
            read_keys(1, identity, roster)
    assert not caplog.records


@pytest.mark.parametrize("mode", [0o640, 0o604, 0o444])
def test_an_identity_that_others_can_read_is_refused(keys, mode):
    keys(1)["identity"].chmod(mode)
    with pytest.raises(InputError, match=r"other users can read .*1\.pem.*chmod 600"):
        Agent(1, **keys(1))
    keys(1)["identity"].chmod(0o400)
    Agent(1, **keys(1))


def test_only_a_group_that_it_was_handed_to_or_a_mount_of_its_own_excuses_that(keys, tmp_path):
    need_namespaces()
    keys(1)["identity"].chmod(0o644)
    script = f"""
    for case in compose kubernetes writable handed foreign systemd; do
      mkdir $case; cp -p 1.pem $case
    done
    chown {os.geteuid() + 1} handed/1.pem foreign/1.pem; chmod 640 handed/1.pem
    mkdir kubernetes/..data; mv kubernetes/1.pem kubernetes/..data; ln -s ..data/1.pem kubernetes
    mount --bind -o ro . .; cd "$PWD"  # As under ProtectSystem=strict.
    mount --bind -o ro 1.pem compose/1.pem
    mount --bind -o ro kubernetes kubernetes
    mount --bind 1.pem writable/1.pem; mount -o remount,bind,rw writable/1.pem
    {shlex.quote(sys.executable)} -c {shlex.quote(CHECK)}
    """
    accepted = run(script, tmp_path, ["unshare", "--mount"]).split()
    assert accepted == ["compose", "handed", "kubernetes"]
