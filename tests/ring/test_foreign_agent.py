"""An agent written from docs/protocol.md alone, with none of ringavg's code, joins a real ring."""

import hashlib
import json
import struct
import time
from fractions import Fraction

import aiomqtt

from support.rings import ProcessRing, all_print

HEADER = struct.Struct("<4s8sQI8sQId")
DIGEST = hashlib.sha256(b'["average",true,null,1,[["",[]]]]').digest()[:8]


def read_lanes(data):
    exponent, width = struct.unpack_from("<iI", data)
    lanes = (data[at : at + width] for at in (8, 8 + width))
    return [Fraction(int.from_bytes(lane, "little", signed=True), 2**-exponent) for lane in lanes]


def lane_bytes(lanes):
    whole = (int(lane * 2**64).to_bytes(16, "little", signed=True) for lane in lanes)
    return struct.pack("<iI", -64, 16) + b"".join(whole)


async def foreign_agent(client, id, value):
    me = {"v": 2, "kind": "report", "incarnation": "0123456789abcdef"}
    heard, chunks = [], {}

    async def report(**fields):
        me.update(fields, stamp=time.monotonic_ns() // 1000)
        await client.publish(f"ringavg/default/from/{id}/to/coordinator", json.dumps(me))

    async def until(find):
        while not (found := find()):
            payload = (await anext(client.messages)).payload
            if payload.startswith(b"RA"):
                chunks[HEADER.unpack_from(payload)[3]] = read_lanes(payload[HEADER.size :])
            else:
                heard.append(json.loads(payload))
        return found

    def message(test):
        return until(lambda: next(filter(test, heard), None))

    await client.subscribe(f"ringavg/default/from/+/to/{id}")
    await client.subscribe("ringavg/default/from/coordinator/to/all")
    await message(lambda m: m["kind"] == "state")
    await report(ask=True)
    state = await message(lambda m: m.get("to") == me["incarnation"])
    await report(ask=False, coordinator=state["coordinator"], echo=state["stamp"], joins=1)
    term = (await message(lambda m: m["kind"] == "state" and m.get("term")))["term"]
    await report(memory={"highest": term, "promised": term})
    welcome = await message(lambda m: m["kind"] == "welcome")
    del me["memory"]
    place, position = welcome["place"], {"epoch": welcome["epoch"], "number": 1}
    estimate, steps = (Fraction(value), 1), place["size"] // 2
    for step in range(1, steps + 1):
        if step > 1:
            await report(position=position | {"round": step - 1}, call={"entered": True})
            await message(lambda m, k=step: m.get("released", 0) >= k)
        partner = place["pre" if (place["index"] + step) % 2 else "post"]
        header = HEADER.pack(b"RA\2\0", bytes.fromhex(welcome["epoch"]), 1, step, DIGEST, 40, 0, 0)
        topic = f"ringavg/default/from/{id}/to/{partner}"
        times = step * (step - 1) or 1
        await client.publish(topic, header + lane_bytes(times * x for x in estimate))
        theirs = [lane / times for lane in await until(lambda k=step: chunks.get(k))]
        a = Fraction(step, step + 1) if step < steps else Fraction(1, 2)
        estimate = [(1 - a) * x + a * y for x, y in zip(estimate, theirs, strict=True)]
    result = float(estimate[0] / estimate[1])
    summary = {"value": result, "rounds": steps, "seconds": 0}
    await report(position=position | {"round": steps, "final": True, "summary": summary})
    await message(lambda m: m.get("verdict"))
    await report(position=position | {"number": 2}, call={}, leaving={})
    await message(lambda m: m["kind"] == "dismiss" or m.get("closed"))
    return result


async def test_the_documented_protocol_is_enough(ringavg, mosquitto):
    ring = ProcessRing(ringavg, mosquitto.url)
    processes = [ring.coordinator(6), *ring.agents(1, 4, 9, 16, 25)]
    async with aiomqtt.Client("127.0.0.1", mosquitto.port) as client:
        assert await foreign_agent(client, 6, 35.0) == 15
    await all_print(processes, 15)
