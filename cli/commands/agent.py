"""`ringavg agent`: one agent, with a value, a file, a stream of lines, or a sensor's topic."""

from typing import Any

from typer import Exit

from ...agent import InputError
from ...agent.sensor import SensorAgent
from ...sensors.job import Job
from ...sensors.reader import Reader
from ...settings.agent import AgentSettings
from ...settings.inputs import AgentInputSettings, ArithmeticSettings
from ...values.typed import parse_value
from ..display.outlets import STDOUT
from ..flags import Json, with_flags
from ..signals import Interrupted, run_until_signal


@with_flags
def command(
    source: AgentInputSettings,
    arithmetic: ArithmeticSettings,
    settings: AgentSettings,
    json: Json = False,
) -> None:
    """Be one agent of a ring, and print the average.

    \b
    Examples:
      ringavg agent --id 1 --value 20.5
      read-meter | ringavg agent --id 2 --stdin --every 10
      ringavg agent --id 3 --topic zigbee2mqtt/hall --field temperature --every 10 --max-age 900
    """
    if settings.size and (settings.id or 0) > settings.size:
        raise InputError(
            f"agent {settings.id} is outside this ring; use an id from 1 to {settings.size}"
        )
    arithmetic.check_median(source, settings)
    tags_lines = source.has_lines and source.tag_lines is not False
    agent, reader = SensorAgent(has_steps=tags_lines, **settings.given()), Reader(source)
    own, weight = (0.0, source.weight) if source.is_stream else _own_input(source, arithmetic)
    for_mean = {"weight": weight, "exact": arithmetic.exact}
    for_mean |= {name: settings.given().get(name) for name in ("bound", "precision")}
    job = Job(agent, {"operation": "median"} if arithmetic.median else for_mean, STDOUT, json)
    job.check(own)  # Refuses bad input before joining.
    if source.every is not None:
        from ...sensors.periodic import average_periodically

        work = average_periodically(job, agent, source, reader, settings)
    else:
        work = job.each_line(reader.whole, tags_lines) if source.stdin else job.once(own)
    try:
        run_until_signal(work, is_last=True)
    except Interrupted:
        if not job.is_done:
            raise
    raise Exit(job.exit_code)


def _own_input(source: AgentInputSettings, arithmetic: ArithmeticSettings) -> tuple[Any, Any]:
    if source.value is not None:
        return parse_value(source.value), source.weight
    if source.file is None:
        raise InputError("the agent has no value; give --value X, --file F, --stdin or --topic T")
    from ...tables import own_input

    own = own_input(source, arithmetic.median)
    if own.weight is not None and source.weight is not None:
        raise InputError("the file already gives this agent a weight; leave out --weight")
    return own.value, source.weight if own.weight is None else own.weight
