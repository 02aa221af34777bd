"""A setting is declared once, and is then a keyword, a variable and a flag."""

import inspect
from typing import Annotated

import numpy as np
import pytest
import typer
from pydantic import Field, ValidationError
from typer.testing import CliRunner

from ringavg import Agent, Coordinator, InputError
from ringavg.cli.flags import with_flags
from ringavg.local.wiring import LocalRing
from ringavg.settings.agent import AgentSettings
from ringavg.settings.coordinator import AveragingSettings, CoordinatorSettings
from ringavg.settings.inputs import AgentInputSettings
from ringavg.settings.model import DEFAULT, About, as_text, variable
from ringavg.settings.ring import RunSettings


class Extended(AveragingSettings):
    max_naps: Annotated[int, Field(ge=0), About("How often to nap.", "N", "0 or more")] = 2


def by_flags(*words):
    found = []

    def command(settings: Extended):
        found.append(settings)

    app = typer.Typer(rich_markup_mode=None)
    app.command()(with_flags(command))
    return found, CliRunner().invoke(app, words, catch_exceptions=False).output


def test_one_new_field_is_a_keyword_a_variable_and_a_flag(monkeypatch):
    assert Extended.read().max_naps == 2
    monkeypatch.setenv("RINGAVG_MAX_NAPS", "3")
    assert Extended.read().max_naps == 3
    assert Extended.read(max_naps=4).max_naps == 4
    assert Extended.read(max_naps=DEFAULT).max_naps == Extended.of().max_naps == 2
    (settings,), _ = by_flags("--max-naps", "5", "--fast")
    assert settings.flags(Extended) == ["--fast", "--max-naps", "5"]
    assert settings.texts(Extended) == {"fast": "1", "max_naps": "5"}
    assert "--max-naps N How often to nap. Default: 2." in " ".join(by_flags("--help")[1].split())


def test_an_error_names_what_the_user_typed(monkeypatch):
    with pytest.raises(InputError, match=r"^--max-naps must be 0 or more, not -1$") as caught:
        Extended.read(max_naps=-1)
    assert caught.value.field == "max_naps"
    monkeypatch.setenv("RINGAVG_MAX_NAPS", "x\x1b")
    with pytest.raises(InputError, match=r"^RINGAVG_MAX_NAPS must be 0 or more, not 'x\\x1b'$"):
        Extended.read()


def test_settings_are_frozen_and_a_misspelt_keyword_is_a_type_error():
    with pytest.raises(ValidationError):
        Extended.read().max_naps = 1
    with pytest.raises(TypeError, match="brokr"):
        Agent(1, brokr="mqtt://127.0.0.1")
    assert {"broker", "min_agents"} <= inspect.signature(Coordinator).parameters.keys()


@pytest.mark.parametrize("password", [b"s3cret\xff", ["s3cret"]])
def test_no_error_or_repr_shows_a_password(password):
    with pytest.raises(InputError) as caught:
        AgentSettings.of(username="me", password=password)
    assert "s3cret" not in str(caught.value) and caught.value.__context__ is None
    assert "s3cret" not in repr(AgentSettings.of(broker="ws://a:s3cret@[::1]", password="s3cret"))


def test_values_as_people_write_them(monkeypatch):
    for name, text in {"FAST": "True\r", "SIZE": " 3 ", "GRACE": "", "COLORING": "1, 2,3"}.items():
        monkeypatch.setenv(f"RINGAVG_{name}", text)
    settings = CoordinatorSettings.read(min_agents=np.int64(2), timeout=np.float32(2))
    assert (settings.size, settings.min_agents, settings.timeout) == (3, 2, 2)
    assert (settings.coloring, settings.barrier, settings.grace) == ((1, 2, 3), "final", None)
    assert AgentInputSettings.read(file="caf\udce9.csv").file == "caf\udce9.csv"


def test_a_member_gets_its_part_whatever_its_own_variables_say(monkeypatch):
    ring = RunSettings.of(coloring=[1, 2, 3], max_message_bytes=5000, fast=False)
    monkeypatch.setenv("RINGAVG_TOPOLOGY", "grid")
    monkeypatch.setenv("RINGAVG_FAST", "1")
    part = ring.part(AveragingSettings)
    by_keywords = AveragingSettings.read(**part)
    for name, value in part.items():
        monkeypatch.setenv(variable(name), as_text(value))
    expected = {"fast": False, "schedule": "paper", "topology": "ring", "barrier": "round"}
    expected |= {"coloring": (1, 2, 3), "max_message_bytes": 5000}
    assert dict(by_keywords) == dict(AveragingSettings.read()) == expected


def test_empty_text_is_no_login_file_or_mesh_but_is_a_bad_roster(monkeypatch):
    monkeypatch.setenv("RINGAVG_CA_FILE", "meant for another ring")
    settings = AgentSettings.read(peers="", mesh="", ca_file="", password_file="", username="")
    assert not (settings.is_mesh or settings.tls_files or settings.password_file)
    with pytest.raises(InputError, match="identity"):
        Agent(1, ca_file="", private=True, identity="", roster="")


def test_members_of_a_local_ring_get_one_login_and_no_stray_variable(monkeypatch):
    monkeypatch.setenv("RINGAVG_SHARE_RESULT", "1")
    settings = RunSettings.read(broker="ws://u:old@localhost?t=1", username="v", password="new")
    with LocalRing(settings, 2) as ring:
        own = AgentSettings.read(**ring.agent_keywords(1))
    assert (own.broker, own.username, own.password) == ("ws://localhost:80?t=1", "v", "new")


def test_the_login_in_the_sites_url_beats_its_variables(monkeypatch):
    monkeypatch.setenv("RINGAVG_TOPIC_USERNAME", "v")
    monkeypatch.setenv("RINGAVG_TOPIC_PASSWORD", "new")
    for url, login in (("mqtt://u:old@localhost", {}), ("mqtt://u@localhost", {"password": "new"})):
        site = AgentInputSettings.read(topic="t", every=1, topic_broker=url).site()
        assert site == {"broker": url, **login}
