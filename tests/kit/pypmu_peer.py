"""The ``synchrophasor`` package as a client or a server, in a process of its own."""

import collections
import collections.abc
import json
import logging
import sys
import time

collections.Sequence = collections.abc.Sequence  # It predates Python 3.10.
logging.disable()


def client(port, idcode):
    from synchrophasor.pdc import Pdc

    pdc = Pdc(pdc_id=idcode, pmu_ip="127.0.0.1", pmu_port=port, buffer_size=4)
    pdc.run()
    pdc.pmu_socket.settimeout(30)
    header, config = pdc.get_header().get_header(), pdc.get_config()
    pdc.start()
    frames = [pdc.get().get_measurements() for _ in range(10)]
    print(json.dumps({"header": header, "station": config.get_station_name(), "frames": frames}))


def server(port, idcode):
    from synchrophasor.frame import ConfigFrame2, DataFrame
    from synchrophasor.pmu import Pmu

    names = ["VA", "IA", "P", *(f"D{bit}" for bit in range(16))]
    units = [(0, "v"), (0, "i")], [(1, "rms")], [(0, 0xFFFF)]
    config = ConfigFrame2(
        idcode, 1_000_000, 1, "PEER", idcode, (True, True, True, False), 2, 1, 1, names, *units, 60, 1, 30
    )
    pmu = Pmu(pmu_id=idcode, data_rate=30, ip="127.0.0.1", port=port)
    pmu.set_configuration(config)
    pmu.run()
    while True:
        pmu.send(DataFrame(idcode, 0, [(7200.0, 0.5), (100.0, -0.25)], -12, 25, [1.5], [5], config))
        time.sleep(1 / 30)


if __name__ == "__main__":
    {"client": client, "server": server}[sys.argv[1]](*map(int, sys.argv[2:]))
