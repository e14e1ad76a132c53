"""An algorithm whose result goes back into a PDC, beside the PMUs that it came from:  python republish.py [URL]

It finds the widest angle between any two PMUs, and publishes that as PMU 900.
"""

import sys

import numpy as np

import pdc
import pmu

url = sys.argv[1] if len(sys.argv) > 1 else "tcp://127.0.0.1:4714/1"

with (
    pmu.publish("tcp://127.0.0.1:0", id=900, station="STRESS", rate=60, analogs=["SPREAD"]) as result,
    # The result comes after the frames that it was made from, so this PDC must wait for it.
    pdc.start(connect=[url, result.url], serve="tcp://127.0.0.1:0/1", wait=0.5) as concentrator,
    pdc.subscribe(url, channels="V1") as frames,  # It has 60 frames/s, as the result does.
):
    print("serving", concentrator.url, flush=True)
    for frame in frames:
        voltages = np.where(frame.valid, frame.phasors, np.nan)
        spread = np.angle(voltages[:, None] * voltages.conj(), deg=True).max()  # NaN, and so absent, if one is missing
        result.send(analogs=[spread], time=frame.time)
