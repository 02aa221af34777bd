"""Reads and plays the stories in tests/transcripts/.

    == NAME                  begins a story
    == part NAME             begins lines that the stories of this file can `use NAME`
    for WORD in A B          plays the story once for each, with $WORD replaced
    repeat N                 repeats the indented lines below it
    COMMAND WORD... KEY=VALUE...

A line is split into words as a shell would, and `#` begins a comment. Each command is a `do_`
method of `Player`, and each condition of `expect` and `until` a `see_` method. So a new command is
one method, and a new keyword of `call` is one field of `Input`.

WHO is one or more of these, joined by commas: an id or `coordinator` for the latest such process,
and `previous` for the coordinator before the latest. In an expected value, `*` stands for any text,
`LOW..HIGH` for a range with either end optional, and `none` for absent, empty, false or 0.
"""

import ast
import itertools
import re
import shlex
import string
from pathlib import Path
from typing import NamedTuple

from .checks import Violation, require
from .plain import ALL, COORDINATOR, Input, RingSettings, is_a, name_of
from .story import Story, kinds_of

FOLDER = Path(__file__).parents[1] / "transcripts"


class Line(NamedTuple):
    place: str
    text: str


def read_all():
    """The lines of each story, by its name."""
    stories = {}
    for path in sorted(FOLDER.glob("*.txt")):
        for name, lines in read(path.name, path.read_text()):
            assert name not in stories, f"two stories have the name {name!r}"
            stories[name] = lines
    return stories


def read(file, text):
    sections = []
    for number, line in enumerate(text.splitlines(), 1):
        if line.startswith("== "):
            sections.append((line[3:], []))
        elif shlex.split(line, comments=True):
            sections[-1][1].append(Line(f"{file}:{number}", line))
    parts = {name[5:]: lines for name, lines in sections if name.startswith("part ")}
    for name, lines in sections:
        if not name.startswith("part "):
            yield from _variants(name, list(_expanded(lines, parts)))


def _expanded(lines, parts):
    lines = list(lines)
    while lines:
        line = lines.pop(0)
        command, _, rest = line.text.strip().partition(" ")
        if command == "use":
            yield from _expanded(parts[rest], parts)
        elif command == "repeat":
            block = list(itertools.takewhile(lambda line: line.text.startswith(" "), lines))
            del lines[: len(block)]
            yield from list(_expanded(block, parts)) * int(rest)
        else:
            yield line


def _variants(name, lines):
    loops = [shlex.split(line.text) for line in lines if line.text.startswith("for ")]
    lines = [line for line in lines if not line.text.startswith("for ")]
    for choice in itertools.product(*(loop[3:] for loop in loops)):
        words = {loop[1]: word for loop, word in zip(loops, choice, strict=True)}
        fill = {word: shlex.quote(value) for word, value in words.items()}
        label = "".join(f" [{word}={value}]" for word, value in words.items())
        filled = [Line(place, string.Template(text).substitute(fill)) for place, text in lines]
        yield name + label, filled


def play(lines, verbose=False):
    player = Player(verbose)
    for place, text in lines:
        player.story.say(f"--- {text}")
        try:
            player.run(shlex.split(text, comments=True))
        except Violation as error:
            raise Violation(f"{place}: {text.strip()}: {error}") from None
        except Exception as error:
            error.add_note(f"{place}: {text.strip()}")
            raise


def _split(words):
    """The plain words, and those of the form KEY=VALUE."""
    is_pair = re.compile(r"[\w.]+=").match
    pairs = dict(word.split("=", 1) for word in words if is_pair(word))
    return [word for word in words if not is_pair(word)], pairs


def _literals(pairs):
    def literal(text):
        try:
            return ast.literal_eval(text)
        except (ValueError, SyntaxError):
            return text

    return {key: literal(text) for key, text in pairs.items()}


def _input(member, expression, **pairs):
    value = eval(expression, {"__builtins__": {}, "id": member.address})
    return Input(value, **{"exact": True} | _literals(pairs))


def _address(word):
    return int({"coordinator": COORDINATOR, "all": ALL}.get(word, word))


def _matches(seen, expected):
    if expected == "none" or seen is None:
        return expected == "none" and not seen
    if ends := re.fullmatch(r"([\d.]*\d)?\.\.(\d[\d.]*)?", expected):
        return float(ends[1] or "-inf") <= seen <= float(ends[2] or "inf")
    return bool(re.fullmatch(".*".join(map(re.escape, expected.split("*"))), str(seen), re.S))


def _has(fields, expected):
    """A key may be a path, such as `status.notes.0.id`."""

    def find(path):
        found = fields
        for key in path.split("."):
            if isinstance(found, list):
                found = {str(index): item for index, item in enumerate(found)}
            found = (found or {}).get(key)
        return found

    return fields is not None and all(_matches(find(k), value) for k, value in expected.items())


def _shown(outcome):
    def number(value):
        if hasattr(value, "__len__"):
            return f"[{','.join(map(number, value))}]"
        return "None" if value is None else repr(float(value)).removesuffix(".0")

    error = outcome.error
    if is_a(error, "MissedError"):
        return f"missed({error.counted})"
    if isinstance(outcome.result, bytes):
        return f"sync({outcome.turn},{outcome.result.decode()})".replace(" ", "")
    if is_a(error, "AlreadyCountedError"):
        return f"{outcome.number}:{name_of(error)}({number(error.result)})"
    return f"{outcome.number}:{name_of(error) or number(outcome.result)}"


def _is_error(error, kind, text, not_a, facts):
    is_kind = _matches(name_of(error), kind) and not is_a(error, not_a)
    return is_kind and (not error or (_matches(str(error), text) and _has(vars(error), facts)))


class Player:
    def __init__(self, verbose):
        self.story = Story()
        self.story.verbose = verbose
        self._settings = None
        self._members = {}
        self._sent_at_mark = 0

    def run(self, words):
        if ":" in words:
            words, then = words[: words.index(":")], [words[words.index(":") + 1 :]]
        else:
            then = []
        (command, *plain), pairs = _split(words)
        getattr(self, f"do_{command}")(*plain, *then, **pairs)

    def _each(self, who):
        return [self._members[name] for name in who.split(",")]

    # Processes

    def do_coordinator(self, **flags):
        """Start one, beside any other. It has the flags of the one before, except for these."""
        before = self._settings._asdict() if self._settings else {}
        self._settings = RingSettings(**before | _literals(flags))
        self._members["previous"] = self._members.get("coordinator")
        self._members["coordinator"] = self.story.coordinator(self._settings)

    def do_restart_coordinator(self, **flags):
        self.do_kill("coordinator")
        self.do_coordinator(**flags)

    def do_start(self, ids, **settings):
        for id in ids.split(","):
            self._members[id] = self.story.agent(int(id), **_literals(settings))

    def do_give_folder(self, who):
        """Each process that is started with that address from now on has this state folder."""
        for word in who.split(","):
            self.story.give_folder(_address(word))

    def do_fill_disk(self, who, is_full="True"):
        for member in self._each(who):
            member.disk.is_full = ast.literal_eval(is_full)

    def do_kill(self, who):
        for member in self._each(who):
            member.kill()

    def do_freeze(self, who):
        """Messages wait for it."""
        for member in self._each(who):
            member.frozen = True

    def do_thaw(self, who):
        for member in self._each(who):
            member.thaw()

    def do_sleep(self, who):
        """Messages to it are lost."""
        for member in self._each(who):
            member.sleep()

    def do_wake(self, who):
        for member in self._each(who):
            member.wake()

    # What a program does

    def do_call(self, who, expression, **arguments):
        """The value is a Python expression, in which `id` is the caller's. Calls are exact."""
        for member in self._each(who):
            member.step(member.adapter.call, _input(member, expression, **arguments))

    def do_sync(self, who, state, turn):
        """The state is a word, in which `ID` is the caller's id. `N` is None, and `NaN` a flaw."""
        for member in self._each(who):
            own = state.replace("ID", str(member.address)).encode()
            member.step(member.adapter.sync, own, ast.literal_eval(turn))

    def do_offer(self, who, stepped=None):
        """The sync of a loop whose first state is `start`. `stepped` is what a step has made."""
        for member in self._each(who):
            member.step(member.adapter.offer, stepped and stepped.encode())

    def do_cancel(self, who):
        for member in self._each(who):
            member.step(member.adapter.cancel)

    def do_expire(self, who):
        """The timeout of its call runs out now."""
        for member in self._each(who):
            member.step(member.adapter.expire)

    def do_skip(self, who, reason, turn=None):
        for member in self._each(who):
            if turn is None:
                member.step(member.adapter.skip, reason)
            else:
                member.step(member.adapter.skip_turn, ast.literal_eval(turn), reason)

    def do_read(self, who, expression, age_s=0):
        for member in self._each(who):
            member.step(member.adapter.note_reading, _input(member, expression), float(age_s))

    def do_stand_aside(self, who):
        for member in self._each(who):
            member.step(member.adapter.stand_aside)

    def do_leave(self, who, reason=None):
        for member in self._each(who):
            member.step(member.adapter.leave, reason)

    # The network and the clock

    def _cuts(self, targets):
        for target in targets:
            if ">" in target:
                yield self.story.dead_links, {tuple(map(_address, target.split(">")))}
            else:
                yield self.story.cut_off, set(self._each(target))

    def do_cut(self, *targets):
        """Each is WHO, or one direction of a link, such as `1>2` or `coordinator>all`."""
        for cuts, new in self._cuts(targets):
            cuts.update(new)

    def do_mend(self, *targets):
        for cuts, old in self._cuts(targets):
            require(old <= cuts, "that is not cut")
            cuts.difference_update(old)

    def do_before(self, kind, then, **fields):
        """`before KIND FIELD=VALUE... : COMMAND` acts once, just before such a message goes out."""

        def watch(receiver, payload, source):
            if _has(kinds_of(receiver, payload).get(kind), fields):
                self.story.on_publish = None
                self.run(then)

        self.story.on_publish = watch

    def do_wait(self, seconds):
        self.story.wait(float(seconds))

    def do_mark(self):
        """Count from here, and forget the messages sent and heard so far."""
        self._sent_at_mark = self.story.sent
        for member in filter(None, self._members.values()):
            member.start_counting()
            member.held_at_mark = member.adapter.objects_held()

    # Checks

    def _failures(self, who, condition, words, pairs):
        see = getattr(self, f"see_{condition}")
        looks = {name: see(self._members[name], *words, **pairs) for name in who.split(",")}
        return [f"{name} has {seen!r}" for name, (holds, seen) in looks.items() if not holds]

    def do_expect(self, who, condition, *words, **pairs):
        failures = self._failures(who, condition, words, pairs)
        require(not failures, "; ".join(failures))

    def do_until(self, who, condition, *words, within_s=5, **pairs):
        """Wait for a condition. The story fails if it does not come in time."""
        deadline = self.story.now + float(within_s)
        self.story.run(lambda: not self._failures(who, condition, words, pairs), deadline)
        self.do_expect(who, condition, *words, **pairs)

    def do_expect_traffic(self, messages):
        """How many all processes together have sent since the mark."""
        sent = self.story.sent - self._sent_at_mark
        require(_matches(sent, messages), f"{sent} messages were sent")

    # Conditions. Each gives whether it holds, and what was seen.

    def see_outcomes(self, member, *expected):
        """Of all its calls but the cancelled: each as `1:0.5`, `2:Error` or `3:Error(0.5)`.

        A MissedError is `missed(COUNTED)`, and the result of a sync is `sync(TURN,STATE)`.
        """
        seen = " ".join(map(_shown, member.outcomes))
        return _matches(seen, " ".join(expected)), seen

    def see_raised(self, member, kind, text="*", not_a=None, **facts):
        """The error of its latest outcome."""
        error = member.outcomes[-1].error if member.outcomes else None
        return _is_error(error, kind, text, not_a, facts), error

    def see_error(self, member, kind, text="*", **facts):
        """The error that has ended the process."""
        return _is_error(member.error, kind, text, None, facts), member.error

    def see_gone(self, member):
        return member.is_gone, "not gone"

    def see_logged(self, member, text, times="1.."):
        return _matches(sum(_matches(line, text) for line in member.log), times), member.log

    def see_sent(self, member, kind, **fields):
        """Its latest message of that kind. A `heartbeat` is a state to all that has a status."""
        return _has(member.sent.get(kind), fields), member.sent.get(kind)

    def see_heard(self, member, kind, **fields):
        return _has(member.heard.get(kind), fields), member.heard.get(kind)

    def see_published(self, member, count, **fields):
        """How many results it has published, and the fields of the latest."""
        latest = member.results[-1]._asdict() if member.results else {}
        return _matches(len(member.results), count) and _has(latest, fields), member.results

    def see_counted(self, member, **expected):
        """Since the mark."""
        gaps = [after - before for before, after in itertools.pairwise(member.reported_at)]
        seen = {
            "ticks": member.ticks,
            "reports": len(member.reported_at),
            "longest_gap_s": max(gaps, default=0),
            "more_objects": member.adapter.objects_held() - member.held_at_mark,
        }
        return _has(seen, expected), seen
