"""A relay on a direct link that misbehaves."""

import asyncio
import contextlib

from .ports import free_port


class Meddler:
    """Stands in front of an agent's port. After `spare` bytes, all connections suffer `harm`."""

    def __init__(self):
        self.target, self.port = free_port(), free_port()
        self.keywords = {
            "listen": f"127.0.0.1:{self.target}",
            "advertise": f"localhost:{self.port}",
        }
        self.harm, self.spare = None, 0
        self.harms_answers = True
        self.carried = bytearray()
        self._writers = []

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._accept, "127.0.0.1", self.port)
        return self

    async def __aexit__(self, *exception):
        self._server.close()
        for writer in self._writers:
            writer.close()

    async def _accept(self, reader, writer):
        with contextlib.suppress(OSError, asyncio.CancelledError):
            back, onward = await asyncio.open_connection("127.0.0.1", self.target)
            self._writers += [writer, onward]
            await asyncio.gather(self._carry(reader, onward), self._carry(back, writer, True))

    async def _carry(self, reader, writer, is_answer=False):
        with contextlib.closing(writer):
            while data := await reader.read(2**16):
                self.carried += data
                self.spare -= len(data)
                is_harmed = self.spare < 0 and (self.harms_answers or not is_answer)
                harm = self.harm if is_harmed else None
                if harm == "break":
                    return
                if harm == "flip":
                    data = data[:-1] + bytes([data[-1] ^ 1])
                writer.write({"silence": b"", "repeat": data * 2}.get(harm, data))
