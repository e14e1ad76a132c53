"""What one path's history cannot settle: whether a step put a clock right, and whether a clock began wrong.

``steps`` refuses a clock at its step. Here it is held against the host and the other sources.
"""

import numpy as np

from pdc.alignment.steps import EARLY, LEAD
from pdc.alignment.store import Store
from protocol.c37118.slots import SECOND
from protocol.kernels import Flags, Table

HOLD = 10 * SECOND
"""How long every source must have left the host's clock, before they are believed rather than it."""
MEMORY = 3600 * SECOND
"""How long a clock's history counts. A step that was misjudged cannot keep a source out for longer."""


def review_steps(store: Store, now: int, base: int, *, host_leads: bool) -> list[int]:
    """Accept and refuse clocks. Returns the sources whose step is accepted only because it has lasted."""
    table = store.memory.tracks
    if not (table["step"].any() or (table["envelope"][table["believed"] > 0] > base + EARLY).any()):
        store.clocks["front"] = base  # The usual case, found quickly.
        return []
    indexes, paths = np.nonzero((table["believed"] > 0) & (table["heard"] > now - MEMORY))
    tracks = table[indexes, paths]
    stepped, outvoted = tracks["step"] != 0, tracks["outvoted"] != 0
    # Each clock that has not stepped has a vote. The host has the casting one.
    votes = np.sort(np.where(outvoted, tracks["peak"], tracks["envelope"])[outvoted | ~stepped])
    middle = int(votes[(len(votes) - 1) // 2]) if len(votes) else base
    front = base if middle <= base + EARLY else int(votes[len(votes) // 2])
    store.clocks["front"] = front

    for row in np.flatnonzero(~stepped & (tracks["envelope"] > front + LEAD)) if host_leads else ():
        track = table[indexes[row], paths[row]]
        track["step"], track["peak"], track["envelope"] = track["envelope"] - front, track["envelope"], front
        track["outvoted"] = True
        store.sources["implausible"][indexes[row]] += store.disown_frames(indexes[row], now)
    if not stepped.any():
        return []

    sources = store.sources[indexes]
    sending = tracks["heard"] > now - SECOND - SECOND * sources["stride"] // sources["rate"]
    steady = stepped & sending & (tracks["run"] > 1)
    age = now - tracks["stepped_at"]
    all_left = not (sending & ~stepped).any() and (steady & ~outvoted & (age > HOLD)).any()
    right = steady & np.where(
        outvoted, (tracks["peak"] < front + LEAD // 2) | (not host_leads), _corrected(tracks, front, middle)
    )
    lasting = steady & ~right & ~outvoted & (all_left | (age > MEMORY))
    for row in np.flatnonzero(right | lasting):
        track = table[indexes[row], paths[row]]
        if track["step"] < 0:
            store.disown_frames(indexes[row], now)  # Its next frames take the place of those that have not gone out.
        store.sources["timed"][indexes[row]] = 0
        track["envelope"], track["highest"] = track["peak"], track["stamp"]
        track["step"] = track["outvoted"] = 0
    return list(indexes[lasting].tolist())


def _corrected(tracks: Table, front: int, middle: int) -> Flags:
    """Whose step has brought it to the others' time, or came as it regained its lock."""
    new, old = tracks["peak"], tracks["envelope"]
    caught_up = (new <= front + EARLY) & ((new > front - LEAD) | (abs(new - middle) < abs(old - middle)))
    fell_in = (old > front + EARLY) & (abs(new - front) < old - front)
    relocked = (tracks["was_unlocked"] != 0) & (tracks["unlocked"] == 0)
    corrected: Flags = (new <= front + LEAD) & (relocked | np.where(tracks["step"] > 0, caught_up, fell_in))
    return corrected
