// The oscillation panel: the modes that the PDC has measured, each with a compass of its shape.

import { byId, element, fillTable, fixed, toned, utc } from "./page.js";

const MOST_MODES = 4;

// How each PMU's frequency swings in this mode. Machines that swing against each other point opposite ways.
function compass({ shape }) {
  const swings = shape.filter((part) => part.unit === "Hz");
  const largest = Math.max(...swings.map((part) => part.amplitude));
  const needle = ({ amplitude, angle }) => {
    const [length, radians] = [(10 * amplitude) / largest, (angle * Math.PI) / 180];
    return `M0 0L${(length * Math.cos(radians)).toFixed(1)} ${(-length * Math.sin(radians)).toFixed(1)}`;
  };
  const ring = element("svg:circle", { r: 10.5, fill: "none", stroke: "var(--line)" });
  const needles = element("svg:path", { d: swings.map(needle).join(""), stroke: "var(--accent)" });
  return element("svg:svg", { viewBox: "-11 -11 22 22", width: 24, height: 24, display: "block" }, ring, needles);
}

export function showModes(report) {
  byId("modes").hidden = report.state === "off";
  const tone = (mode) => (!mode.confident ? "muted" : mode.damping < report.damping_limit ? "bad" : "");
  const columns = [
    { title: "Mode", cell: (mode) => toned(tone(mode), fixed(mode.frequency, 3, " Hz")) },
    { title: "Damping", cell: (mode) => toned(tone(mode), fixed(mode.damping, 1, " %") + (mode.confident ? "" : "?")) },
    { title: "Shape", text: true, cell: compass },
    { title: "Largest in", text: true, cell: (mode) => toned("muted", mode.signal) },
  ];
  const waiting = report.state === "disturbed" ? "following a disturbance" : "no mode measured yet";
  byId("mode-note").textContent = report.kind ? `${report.kind}, to ${utc(Date.parse(report.time) / 1000)}` : waiting;
  byId("mode-table").hidden = !report.modes.length;
  fillTable(byId("mode-table"), columns, report.modes.slice(0, MOST_MODES));
}
