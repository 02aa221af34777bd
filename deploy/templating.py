"""Fills in the files in templates/, and quotes users' text for the language of each.

Nothing is quoted by default. Any text that a user chose must pass through one of the filters here.
Shell scripts need no filter: they hold only our own names.
"""

import json
import re

import jinja2

from ..settings.model import variable


def fill(template: str, /, **values: object) -> str:
    return _ENVIRONMENT.get_template(template).render(values)


def systemd_word(word: str) -> str:
    """For a unit's command, in which systemd expands % and $ even inside quotes."""
    if re.fullmatch(r"[\w.,:=/+-]+", word, re.A):
        return word
    return json.dumps(word, ensure_ascii=False).replace("%", "%%").replace("$", "$$")


def _yaml_string(text: str) -> str:
    """YAML reads Python's escapes. It does not read the surrogate pairs that JSON would write."""
    escaped = text.encode("unicode_escape").decode().replace('"', r"\"")
    return f'"{escaped}"'


def _compose_string(text: str) -> str:
    """Compose expands a $ even inside quotes, unless it is doubled. So does a pod's command."""
    return _yaml_string(text.replace("$", "$$"))


def mosquitto_pattern(topic: str) -> str:
    """A bridge's pattern for a topic.

    Mosquitto 2.0 cannot quote a space or a quotation mark, so a level with one becomes the wildcard
    +. The hub's access list drops the other topics that this matches.
    """
    return "/".join("+" if re.search(r'[\s"]', level) else level for level in topic.split("/"))


_ENVIRONMENT = jinja2.Environment(
    loader=jinja2.PackageLoader(__package__),
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    keep_trailing_newline=True,
    auto_reload=False,
)
_ENVIRONMENT.filters.update(
    variable=variable,
    yaml=_yaml_string,
    compose=_compose_string,
    mosquitto=mosquitto_pattern,
    json=json.dumps,
)
