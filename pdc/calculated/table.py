"""The kinds of calculation, in the order in which they run: one may read the phasors that an earlier one makes."""

from pdc.calculated.angle import Angle
from pdc.calculated.calculation import Calculation
from pdc.calculated.power import Power
from pdc.calculated.sequence import Sequences

KINDS: dict[str, type[Calculation]] = {"sequence": Sequences, "power": Power, "angle": Angle}
