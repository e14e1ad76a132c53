"""The sources that an output reads only because a calculated channel refers to them. No I/O."""

from collections.abc import Sequence

import numpy as np

from pdc.alignment.aligner import Aligner, Promise
from pdc.inputs.source import Source
from pdc.outputs.offers import columns_of, side_by_side
from protocol.c37118.frames import Stamp
from protocol.c37118.status import ABSENT, CLOCK_CODE
from protocol.kernels import Integers


class References:
    """Sources that a slot waits for, but that leave no other trace in the output.

    They are not published or counted, they start no wait, and their time quality is not the frame's. An aligner has
    them after the output's own members.
    """

    def __init__(self, sources: Sequence[Source] = ()) -> None:
        self.members = [source.member for source in sources if source.member]
        self.columns = side_by_side([columns_of(source) for source in sources])
        self.promises = {member.index: Promise(0, blanked=False, holed=False) for member in self.members}
        self._is_own = np.ones(max(self.promises, default=-1) + 2, np.bool_)  # The last stands for any later index.
        self._is_own[list(self.promises)] = False

    def others(self, arrivals: Integers) -> Integers:
        """The arrivals of all other sources."""
        return np.asarray(arrivals[self._is_own.take(arrivals[:, 0], mode="clip")])

    def own_stamp(self, stamp: Stamp, aligner: Aligner) -> Stamp:
        """The stamp of the slot last released, with the worst clock code of the other sources only."""
        if not stamp.time_quality & CLOCK_CODE:
            return stamp
        own = slice(-len(self.columns.pmus))
        if (qualities := aligner.qualities) is not None:
            code = int((qualities[own][qualities[own] >= 0] & CLOCK_CODE).max(initial=0))
        elif (aligner.values.stat[0, own] == ABSENT).all():
            code = 0
        else:
            return stamp
        return stamp._replace(time_quality=stamp.time_quality & ~CLOCK_CODE | code)
