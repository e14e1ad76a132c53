"""A simulator's loop, with a PMU on each of three machines that swing together:  python simulator.py [URL]"""

import sys

import numpy as np

import pmu

RATE, NOMINAL, STEPS = 30, 60, 20  # frames/s, Hz, and steps of the integration for each frame
INERTIA = np.array([6.5, 4.0, 3.0])  # H, in seconds
DAMPING, COUPLING = 1.0, 0.8  # per unit
STATIONS = ["HYDRO", "STEAM", "GAS"]

angle = np.radians([10.0, 0.0, -10.0])  # against a frame that turns at the nominal frequency, as a synchrophasor's is
speed = np.zeros(3)  # per unit, above nominal


def power():
    return COUPLING * np.sin(angle[:, None] - angle).sum(axis=1)


url = sys.argv[1] if len(sys.argv) > 1 else "tcp://127.0.0.1:4712"
with pmu.publish(url, id=[1, 2, 3], station=STATIONS, rate=RATE, phasors=["V1"], analogs=["P"]) as machines:
    print("serving", machines.url, flush=True)
    for time in machines.instants():
        for _ in range(STEPS):
            acceleration = -(power() + DAMPING * speed) / (2 * INERTIA)
            speed += acceleration / (RATE * STEPS)
            angle += 2 * np.pi * NOMINAL * speed / (RATE * STEPS)
        machines.send(
            132_790 * np.exp(1j * angle),
            frequency=NOMINAL * (1 + speed),
            rocof=NOMINAL * acceleration,
            analogs=power(),
            time=time,
        )
