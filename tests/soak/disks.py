"""Small disks that can really be full, and what a failing card does to a file."""

import contextlib
import errno
from pathlib import Path

from support import lacking, until

_SECTOR_BYTES = 512
_MOUNT = 'for disk; do mount -t tmpfs -o size=1m tmpfs "$disk" || exit; done; echo up; exec cat'


async def small_disks(processes, folder, names):
    """A tmpfs for each name. They are mounted in a namespace, which ends with its one process."""
    paths = {name: folder.resolve() / f"disk-{name}" for name in names}
    for path in paths.values():
        path.mkdir()
    command = ("unshare", "--map-root-user", "--mount", "sh", "-c", _MOUNT, "sh", *paths.values())
    holder = processes.start(*command)
    await until(lambda: holder.out or not holder.is_running, "the small disks")
    if not holder.out:
        lacking(f"a mount namespace ({holder.err.strip()})")
    return {name: Path(f"/proc/{holder.pid}/root{path}") for name, path in paths.items()}


def fill(disk):
    """Take whatever room a small disk has now."""
    with (disk / "filler").open("ab", buffering=0) as filler:
        try:
            for _ in range(1000):
                filler.write(bytes(4096))
        except OSError as error:
            if error.errno == errno.ENOSPC:
                return
            raise
    raise AssertionError(f"{disk} is not a small disk")


def make_room(disk):
    with contextlib.suppress(FileNotFoundError):
        (disk / "filler").unlink()


def damage(path, chance):
    """Flip a bit, blank a sector, cut the file short or lose it. Half the time, near its start."""
    data = bytearray(path.read_bytes())
    at = chance.randrange(chance.choice([len(data), min(len(data), _SECTOR_BYTES)]))
    match chance.choice(["bit", "sector", "end", "file"]):
        case "bit":
            data[at] ^= 1 << chance.randrange(8)
        case "sector":
            sector = slice(start := at - at % _SECTOR_BYTES, start + _SECTOR_BYTES)
            data[sector] = chance.choice([b"\0", b"\xff"]) * len(data[sector])
        case "end":
            del data[at:]
        case "file":
            path.unlink()
            return
    path.write_bytes(data)
