"""Print the voltage angle between two PMUs, once a second:  python angle_difference.py [URL]"""

import sys

import numpy as np

import pdc

url = sys.argv[1] if len(sys.argv) > 1 else "tcp://127.0.0.1:4714/1"

for window in pdc.subscribe(url, pmus=[1, 2], channels="V1").windows(seconds=1):
    # Dividing the phasors needs no care where an angle wraps. A missing frame is NaN.
    degrees = np.angle(window.pmu(1)["V1"] / window.pmu(2)["V1"], deg=True)
    print(f"{window.time[0]}  {np.nanmean(degrees):+.2f} degrees, from {np.isfinite(degrees).sum()} frames")
