"""TLS on a mesh: the addresses and certificates that work, and how the others are refused."""

import subprocess

import pytest
from cryptography import x509

from ringavg import Agent, Coordinator, InputError
from ringavg.settings.addresses import Address
from ringavg.transport.access import tls_context
from ringavg.transport.mesh.diagnosis import why_unreachable
from support import program
from support.authorities import Authority
from support.ports import free_port


async def test_a_link_to_an_ipv6_address_works_and_its_name_is_checked(tmp_path):
    authority, right, wrong = Authority(tmp_path), f"[::1]:{free_port()}", f"[::1]:{free_port()}"
    tls = authority.issue("right", "::1")
    async with (
        Agent(1, mesh=wrong, **authority.issue("wrong", "::2")),
        Agent(1, mesh=right, join_timeout=20, **tls) as agent,
        # Were both let in, one would be told that id 1 is taken.
        Coordinator(1, peers=[wrong, right], **tls),
    ):
        assert await agent.average(4) == 4


async def test_an_address_with_a_zone_is_refused_at_once(tmp_path):
    tls = Authority(tmp_path).issue("own", "::1")
    with pytest.raises(InputError, match="with a zone; give --peer a host name"):
        await Agent(1, peers=[f"[::1%lo]:{free_port()}"], **tls).__aenter__()


def signed(folder, extensions):
    """The keywords of a certificate for localhost, made as most guides to OpenSSL make one."""
    authority = Authority(folder)
    keywords = authority.issue("own", "127.0.0.1")
    (folder / "extensions").write_text(extensions)
    openssl, key = program("openssl"), keywords["key_file"]
    request = subprocess.check_output(
        [openssl, "req", "-new", "-key", key, "-subj", "/CN=localhost"]
    )
    by = ("-CA", authority.file, "-CAkey", authority.file.with_suffix(".key"), "-set_serial", "1")
    extended = ("-extfile", folder / "extensions") if extensions else ()
    command = [openssl, "x509", "-req", *by, *extended, "-out", keywords["cert_file"]]
    subprocess.run(command, input=request, check=True, capture_output=True)
    return keywords


@pytest.mark.parametrize(
    ("extensions", "words"),
    [
        ("", "version 1 certificate; issue it again"),
        ("basicConstraints=CA:FALSE", "no subjectAltName .* subjectAltName=DNS:NAME"),
        ("subjectAltName=email:me@example.org", "no subjectAltName for a host"),
        ("basicConstraints=CA:TRUE\nsubjectAltName=DNS:localhost", "a CA's own certificate"),
    ],
)
async def test_a_certificate_that_zenoh_would_refuse_is_named(tmp_path, extensions, words):
    tls = signed(tmp_path, extensions)
    made = x509.load_pem_x509_certificate(tls["cert_file"].read_bytes())
    if not extensions and made.version is not x509.Version.v1:
        pytest.skip("this OpenSSL makes no version 1 certificates")
    with pytest.raises(InputError, match=f"cannot use {tls['cert_file']}: .*{words}"):
        await Agent(1, mesh=f"127.0.0.1:{free_port()}", **tls).__aenter__()


async def test_a_host_name_counts_only_in_the_subject_alt_name(tmp_path):
    tls, port = signed(tmp_path, "subjectAltName=IP:127.0.0.1"), free_port()
    async with Agent(1, mesh=f"127.0.0.1:{port}", **tls):
        cause = await why_unreachable(Address("localhost", port), tls_context(**tls))
    assert "not valid for 'localhost'" in cause
