"""`dashboard --login`: the files that it takes, and what it guards."""

import urllib.error

import pytest

from ringavg import InputError
from ringavg.dashboard.logins import Logins
from support.dashboards import basic, fetch, start_dashboard

LOGIN = "zoë:pa:ss wörd#1"


@pytest.mark.parametrize(
    "content",
    [
        pytest.param(LOGIN.encode(), id="no line break"),
        pytest.param(f"\ufeff{LOGIN}\r\n".encode(), id="Notepad"),
        pytest.param(f"{LOGIN}\r\n".encode("utf-16"), id="PowerShell"),
        pytest.param(f"{LOGIN} \r\n".encode("latin-1"), id="cmd"),
        pytest.param("zoe\u0308:pa:ss wo\u0308rd#1\n".encode(), id="accents apart"),
        pytest.param(
            f"# user:password\n\nbob:b\n {LOGIN.replace(':', ': ', 1)}\n\n".encode(), id="list"
        ),
    ],
)
def test_a_file_is_read_as_people_save_it(tmp_path, content):
    (tmp_path / "login").write_bytes(content)
    logins = Logins(tmp_path / "login")
    assert logins.admit(basic(LOGIN)) and logins.admit(basic(LOGIN, "latin-1"))
    for wrong in ("zoë:pa", f"{LOGIN}x", "zoë:b", "zoë:", ":", "", "# user:password"):
        assert not logins.admit(basic(wrong))
    for header in ("", "Basic", "Basic é", "Basic !", basic(LOGIN).replace("Basic", "Bearer")):
        assert not logins.admit(header)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"\n", "holds no login"),
        (b"s3cret\n", "line 1 is not user:password"),
        (b"a:b\r\n:s3cret\r\n", "line 2 is not user:password"),
        (b"s3cret: \n", "line 1 is not user:password"),
        (b"\0\1:s3cret", "line 1 is not user:password"),
        (b"alice:$apr1$s3cret$abcdef\n", "a hash"),
        pytest.param(b"a:" + b"s3cret" * 20_000, "over 65,536 bytes", id="long"),
    ],
)
def test_a_bad_file_is_refused_and_never_quoted(tmp_path, content, cause):
    (path := tmp_path / "login").write_bytes(content)
    with pytest.raises(InputError, match=cause) as caught:
        Logins(path)
    assert "s3cret" not in str(caught.value).replace(str(path), "")


async def test_a_missing_file_is_named_but_a_login_in_its_place_is_not(ringavg):
    await ringavg("dashboard", env={"RINGAVG_LOGIN": "gone"}).fails(2, "gone: No such file")
    typed = await ringavg("dashboard", "--login", "alice:s3cret").fails(2, "the name of a file")
    assert "s3cret" not in typed.err


async def test_every_path_needs_the_login_even_with_insecure(ringavg, mosquitto, tmp_path):
    (path := tmp_path / "login").write_bytes(LOGIN.encode())
    flags = ("--broker", mosquitto.url, "--login", path, "--insecure")
    dashboard, url = await start_dashboard(ringavg, *flags)
    for page in ("", "page.js", "state.json", "chart.json", "history.csv", "metrics"):
        for headers in ({}, {"Authorization": basic("zoë:guess")}, {"Authorization": "Basic \xff"}):
            with pytest.raises(urllib.error.HTTPError, match="401") as caught:
                fetch(url + page, **headers)
            assert caught.value.headers["WWW-Authenticate"].startswith("Basic ")
            assert caught.value.read() == b"This dashboard needs a user name and a password.\n"
        # Under any name, as through a proxy.
        assert fetch(url + page, Authorization=basic(LOGIN), Host="ring.example")
    assert "Traceback" not in dashboard.err and "guess" not in dashboard.err
