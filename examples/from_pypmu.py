"""A pypmu script, ported line by line:  python from_pypmu.py [URL]

Each comment is what the script was with the ``synchrophasor`` package.
"""

import cmath
import random
import sys

import pmu  # from synchrophasor.frame import ConfigFrame2; from synchrophasor.pmu import Pmu

device = pmu.publish(  # device = Pmu(ip="127.0.0.1", port=4712)
    sys.argv[1] if len(sys.argv) > 1 else "tcp://127.0.0.1:4712",
    id=7,  # config = ConfigFrame2(7, 1_000_000, 1,
    station="QUARRY",  # "QUARRY", 7,
    format="float",  # (True, True, True, True),
    phasors=["VA", "IA"],  # 2, 1, 1, ["VA", "IA", "P", "BREAKER", *[""] * 15],
    currents=["IA"],  # [(0, "v"), (0, "i")],
    analogs=["P"],  # [(1, "pow")],
    digitals=["BREAKER"],  # [(0x0000, 0x0001)],
    nominal=50,  # 50, 1,
    rate=25,  # 25); device.set_configuration(config)
    header="The quarry's feeder",  # device.set_header("The quarry's feeder")
)  # device.run()
print("serving", device.url, flush=True)

for time in device.instants():  # while True: sleep(1 / 25)
    volts = random.gauss(6350, 5)
    device.send(  # if device.clients: device.send_data(
        [cmath.rect(volts, 0.5), cmath.rect(120, 0.25)],  # phasors=[(volts, 0.5), (120, 0.25)],
        analogs=[0.74],  # analog=[0.74],
        digitals=[1],  # digital=[1],
        frequency=50.02,  # freq=20,    (millihertz above nominal there, and hertz here)
        rocof=0,  # dfreq=0)
        time=time,
    )
