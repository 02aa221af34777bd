"""Latency on loopback: `python -m benchmarks.relay PORT BROKER_PORT ONE_WAY_SECONDS`."""

import queue
import socket
import sys
import threading
import time

# Threads sleep to well under a millisecond, where an event loop's timers round to one.
Parcel = tuple[float, socket.socket, bytes]


def _take(source: socket.socket, sink: socket.socket, line: "queue.SimpleQueue[Parcel]") -> None:
    source.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    while data := source.recv(2**16):
        line.put((time.perf_counter(), sink, data))


def _deliver(line: "queue.SimpleQueue[Parcel]", delay_s: float) -> None:
    while True:
        taken_at, sink, data = line.get()
        if (early_s := taken_at + delay_s - time.perf_counter()) > 0:
            time.sleep(early_s)
        sink.sendall(data)


def main(port: int, broker_port: int, delay_s: float) -> None:
    line: queue.SimpleQueue[Parcel] = queue.SimpleQueue()
    threading.Thread(target=_deliver, args=(line, delay_s), daemon=True).start()
    with socket.create_server(("127.0.0.1", port), backlog=128) as listener:
        while True:
            client, broker = (
                listener.accept()[0],
                socket.create_connection(("127.0.0.1", broker_port)),
            )
            for ends in ((client, broker), (broker, client)):
                threading.Thread(target=_take, args=(*ends, line), daemon=True).start()


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3]))
