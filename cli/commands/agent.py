"""`ringavg agent`: one agent, with a value, a file, a stream of lines, or a sensor's topic."""

import numbers
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from typer import Exit, Option

from ...agent import InputError
from ...agent.sensor import SensorAgent
from ...sensors.flags import SensorFlags
from ...sensors.reader import Reader
from ...transport.settings import from_environment, whole_number
from ..flags.common import ConnectionFlags, Json, text_flag, with_flags
from ..flags.files import FileFlags
from ..flags.medians import Median, refuse_beside_median
from ..flags.member import Bound, MemberFlags
from ..flags.precisions import Exact, PrecisionFlag
from ..inputs.typed import parse_value
from ..member.job import Job
from ..signals import Interrupted, run_until_signal


@with_flags
def command(
    id: Annotated[int | None, text_flag("I", "Its place, from 1; or RINGAVG_ID.")] = None,
    value: Annotated[
        str | None, text_flag("X", "A number, or a JSON list or object; or RINGAVG_VALUE.")
    ] = None,
    stdin: Annotated[bool, Option("--stdin", help="Average each line as it arrives.")] = False,
    tag_lines: Annotated[
        bool | None,
        Option(
            "--tag-lines/--no-tag-lines",
            envvar="RINGAVG_TAG_LINES",
            help="With --stdin, a line meets only the others' lines of its number. Turn that off "
            "for live readings, which may meet any.",
            show_default=False,
        ),
    ] = None,
    weight: Annotated[
        float | None,
        Option(
            metavar="W", envvar="RINGAVG_WEIGHT", help="Its weight. Default: 1.", show_default=False
        ),
    ] = None,
    median: Median = False,
    exact: Exact = None,
    bound: Bound = None,
    precision: PrecisionFlag = None,
    json: Json = False,
    *,
    sensor: SensorFlags,
    files: FileFlags,
    member: MemberFlags,
    connection: ConnectionFlags,
) -> None:
    """Be one agent of a ring, and print the average.

    \b
    Examples:
      ringavg agent --id 1 --value 20.5
      read-meter | ringavg agent --id 2 --stdin --every 10
      ringavg agent --id 3 --topic zigbee2mqtt/hall --field temperature --every 10 --max-age 900
    """
    id, size = whole_number(id, "id"), whole_number(None, "size")
    if id is None:
        raise InputError("the agent has no id; give --id I, counting from 1")
    if size and id > size:
        raise InputError(f"agent {id} is outside this ring; use an id from 1 to {size}")
    files = files.or_variables(has_other_input=stdin or (value, sensor.topic) != (None, None))
    sensor = sensor.or_variables(has_value=(value, files.file) != (None, None), stdin=stdin)
    if sum(given is not None for given in (value, files.file, sensor.topic)) + stdin > 1:
        raise InputError("give only one of --value, --file, --stdin and --topic")
    sensor.check(stdin=stdin)
    has_lines = stdin and sensor.every is None
    if tag_lines and not has_lines:
        raise InputError("--tag-lines goes with --stdin, and not with --every")
    is_stream = stdin or sensor.topic is not None
    reader = Reader(sensor, files.missing_in_messages() if is_stream else None)
    (replace(files, missing=None) if is_stream else files).check()
    if median:
        refuse_beside_median(weight=weight, exact=exact, bound=bound, precision=precision)
    own, own_weight = (0.0, weight) if is_stream else _own_input(value, files, weight, median)
    tag_lines = has_lines and tag_lines is not False
    agent = SensorAgent(id, has_steps=tag_lines, **member.options(), **connection.options())
    if agent.is_private and files.skip_missing:
        # Or the size of its messages would tell whether its table has gaps.
        own_weight = _weight_for_each(own, 1.0 if own_weight is None else own_weight)
    for_mean = {"weight": own_weight, "exact": exact, "bound": bound, "precision": precision}
    job = Job(agent, {"operation": "median"} if median else for_mean, json)
    job.check(own)  # Refuses bad input before joining.
    if sensor.every is not None:
        from ...sensors.periodic import average_periodically

        work = average_periodically(job, agent, sensor, reader, connection.options())
    else:
        work = job.each_line(reader.whole, tag_lines) if stdin else job.once(own)
    try:
        run_until_signal(work, is_last=True)
    except Interrupted:
        if not job.is_done:
            raise
    raise Exit(job.exit_code)


def _weight_for_each(value: Any, weight: Any) -> Any:
    if not isinstance(weight, numbers.Real):
        return weight
    if isinstance(value, dict):
        return {key: _weight_for_each(part, weight) for key, part in value.items()}
    if isinstance(value, list):
        return [_weight_for_each(part, weight) for part in value]
    return np.full(value.shape, weight) if isinstance(value, np.ndarray) else weight


def _own_input(
    value: str | None, files: FileFlags, weight: float | None, median: bool
) -> tuple[Any, Any]:
    if files.file is None:
        text = from_environment("value") if value is None else value
        if text is None:
            raise InputError(
                "the agent has no value; give --value X, --file F, --stdin or --topic T"
            )
        return parse_value(text), weight
    from ..inputs.arguments import own_input

    own = own_input(files.file, files, median)
    if own.weight is not None and weight is not None:
        raise InputError("the file already gives this agent a weight; leave out --weight")
    return own.value, weight if own.weight is None else own.weight
