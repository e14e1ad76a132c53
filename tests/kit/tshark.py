"""Wireshark's reading of C37.118 frames."""

import re
import subprocess
from dataclasses import dataclass
from xml.etree import ElementTree

from tests.kit.processes import program


@dataclass
class Dissected:
    fields: list

    def shown(self, name):
        return [field.get("show") for field in self.fields if field.get("name") == f"synphasor.{name}"]

    def labels(self, name):
        return [field.get("showname") for field in self.fields if field.get("name") == f"synphasor.{name}"]

    @property
    def type(self):
        return int(self.shown("frtype")[0], 0)

    @property
    def crc_is_good(self):
        return self.shown("checksum.status") == ["1"]

    @property
    def phasors(self):
        """Name, magnitude and degrees."""
        found = (re.search(r'"(.*)",\s*([-\w.]+)[VA] ∠\s*([-\w.]+)°', label) for label in self.labels("phasor"))
        return [(match[1].rstrip(), float(match[2]), float(match[3])) for match in found]

    @property
    def frequencies(self):
        if absolute := self.shown("actual_frequency_value"):
            return [float(value) for value in absolute]
        return [
            float(re.search(r"actual frequency: ([\d.]+)Hz", label)[1])
            for label in self.labels("frequency_deviation_from_nominal")
        ]


def dissect_file(path):
    xml = subprocess.run([program("tshark"), "-r", path, "-T", "pdml"], capture_output=True, check=True).stdout
    protocols = list(ElementTree.fromstring(xml).iter("proto"))
    assert not any(proto.get("name") == "_ws.malformed" for proto in protocols)
    return [Dissected(list(proto.iter("field"))) for proto in protocols if proto.get("name") == "synphasor"]


def dissect(frames, folder):
    (folder / "frames.txt").write_text("".join(f"000000 {frame.hex(' ')}\n" for frame in frames))
    arguments = ["-q", "-u", "4713,50000", folder / "frames.txt", folder / "frames.pcap"]
    subprocess.run([program("text2pcap"), *arguments], capture_output=True, check=True)
    return dissect_file(folder / "frames.pcap")
