"""The soak's rings, each of which runs one kind of program."""

import asyncio

from .loops import LoopSoak, MeshLoopSoak
from .mesh import MeshNamedSoak, MeshSoak
from .run import NamedSoak, Soak

# Each on a broker, and on a mesh.
RINGS = {
    "counted": (Soak, MeshSoak),
    "named": (NamedSoak, MeshNamedSoak),
    "loop": (LoopSoak, MeshLoopSoak),
}


async def side_by_side(processes, folder, seconds, names, mesh=False, **options):
    """Soaks these rings at once, each on a broker or mesh of its own. Gives their totals."""
    runs = {}
    async with asyncio.TaskGroup() as group:
        for name in names:
            (folder / name).mkdir()
            soak = RINGS[name][mesh](processes, folder / name, **options)
            runs[name] = group.create_task(soak.run(seconds))
    return {name: run.result() for name, run in runs.items()}
