"""One agent's machine, and messages for it that are built with none of the product's code."""

import base64
import json
import struct

from ringavg.agent.core import AgentConfig, AgentMachine, Sealer
from ringavg.protocol.machine import Context
from ringavg.protocol.messages import Profile
from ringavg.transport.mqtt.topics import Topics

EPOCH, TERM, NUMBER = "0123456789abcdef", 5, 9


def as_json(parts):
    def as_text(data):
        return base64.b64encode(data).decode()

    return json.dumps(parts, separators=(",", ":"), ensure_ascii=False, default=as_text).encode()


def control(kind, **fields):
    return as_json({"v": 2, "kind": kind, "coordinator": EPOCH, "to": EPOCH} | fields)


def welcome(colluders=0, keys=(), go=None, pre=1, post=3):
    """To agent 2 of 4. It trades with Pre(2) in round 1, and with Post(2) in round 2."""
    place = {"size": 4, "index": 2, "pre": pre, "post": post, "colors": [1, 2], "keys": keys}
    rules = {"schedule": "paper", "topology": "ring", "barrier": "final", "chunk_bytes": 120_000}
    rules |= {"beat_s": 1.0, "colluders": colluders}
    parts = {"place": place, "rules": rules, "job": {"id": EPOCH, "voters": []}, "go": go}
    return control(
        "welcome", joins=1, epoch=EPOCH, term=TERM, number=NUMBER, members="1-4", **parts
    )


def chunk(exchange, digest, data, weight=0, position=0):
    """The chunk at this position of the estimate `data`."""
    fields = (bytes.fromhex(EPOCH), NUMBER, exchange, digest, len(data), position, weight)
    return struct.pack("<4s8sQI8sQId", b"RA\2\0", *fields) + data[position * 120_000 :][:120_000]


def welcomed_agent(given, turn=None, **fields):
    """It has made its call by the time of its welcome."""
    agent = AgentMachine(
        Context(2, EPOCH, Topics("lab"), 0), AgentConfig(30, 30, Profile()), Sealer()
    )
    agent.submit(given, turn, 0)
    agent.receive(0, control("state", stamp=1), 0)
    agent.receive(0, welcome(**fields), 0)
    return agent


def to_partners(agent):
    return [(to, payload) for to, payload in agent.take_output().messages if to]
