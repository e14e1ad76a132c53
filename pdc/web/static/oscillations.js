// The oscillation page: a located source, the modes, who swings against whom, and the damping's trend.

import { ask } from "./api.js";
import { drawDiagram, edgesOf } from "./diagram.js";
import { byId, colour, element, heading, isOutdated, paragraph, table, toned, update } from "./dom.js";
import { capital, fixed, fromIso, utc } from "./format.js";
import { networkOf } from "./map.js";
import { plot } from "./plot.js";
import { link, view } from "./view.js";

const [MOST_NAMED, MOST_BARS, MOST_BRANCHES] = [3, 16, 6];

const reports = (life) => ({ modes: ask("modes", {}, life).value, location: ask("location", {}, life).value });

export function hasOscillations() {
  const { modes, location } = reports(10);
  return Boolean(modes?.modes.length || location?.sources.length);
}

export function showOscillations({ isLive }) {
  const [{ modes, location }, network] = [reports(2), networkOf()];
  if (!modes || !isOutdated(byId("modes"), modes, location, network, view, byId("modes").clientWidth, colour("page")))
    return;
  const distance = (mode) =>
    view.mode === null ? (mode.confident ? mode.damping : 1000) : Math.abs(mode.frequency - view.mode);
  const chosen = modes.modes.toSorted((a, b) => distance(a) - distance(b))[0];
  showSources(location?.sources ?? [], network);
  showModes(modes, chosen, isLive);
  byId("mode").hidden = !chosen;
  if (!chosen) return;
  showShape(chosen);
  showTrend(chosen.trend ?? [], modes.damping_limit);
}

const named = (stations) =>
  stations.slice(0, MOST_NAMED).join(", ") +
  (stations.length > MOST_NAMED ? ` and ${stations.length - MOST_NAMED} more` : "");

function swingOf({ swing, signal }) {
  if (!swing) return toned("muted", `largest in ${signal}`);
  return [named(swing.with), toned("muted", swing.against.length ? " against " : " together"), named(swing.against)];
}

function showModes(report, chosen, isLive) {
  const damping = (mode) =>
    toned(!mode.confident ? "muted" : mode.damping < report.damping_limit ? "bad" : "", fixed(mode.damping, 1, " %"));
  const columns = [
    {
      title: "Mode",
      kind: "text",
      cell: (mode) =>
        link({ mode: mode.frequency }, { "aria-current": mode === chosen }, fixed(mode.frequency, 3, " Hz")),
    },
    { title: "Damping", cell: damping },
    { title: "Fit", kind: "text", cell: (mode) => toned("muted", mode.confident ? "confident" : "uncertain") },
    { title: "Who swings", kind: "text prose", cell: swingOf },
  ];
  const waiting =
    { off: "the monitor is off", disturbed: "following a disturbance" }[report.state] ?? "none measured yet";
  const note = report.kind
    ? `${isLive ? "" : "the latest, not of the moment above: "}${report.kind}, to ${utc(fromIso(report.time), 0)}`
    : waiting;
  update(
    byId("modes"),
    heading("Modes", note),
    (report.alarms ?? []).map(({ message }) => paragraph("bad", capital(message))),
    report.modes.length && table(columns, report.modes),
    report.modes.some((mode) => !mode.confident) &&
      paragraph(
        "muted",
        "An uncertain mode is too weak or too short in the data for its damping to be trusted. It raises no alarm.",
      ),
  );
}

// A bar is the part of a station's swing that is in step with the largest, or opposite to it.
function showShape({ swing, frequency }) {
  byId("shape").hidden = !swing;
  if (!swing) return;
  const largest = swing.shape.toSorted((a, b) => b.amplitude - a.amplitude).slice(0, MOST_BARS);
  const parts = largest
    .map((part) => ({ ...part, along: part.amplitude * Math.cos((part.angle * Math.PI) / 180) }))
    .sort((a, b) => b.along - a.along);
  const bar = ({ along }) =>
    element("i", { class: along < 0 ? "against" : "with", style: `width:${(50 * Math.abs(along)).toFixed(1)}%` });
  const columns = [
    { title: "Station", kind: "text", cell: (part) => part.station },
    { title: "against | with", kind: "swing", cell: bar },
    { title: "Size", cell: (part) => fixed(part.amplitude, 2) },
    { title: "Phase", cell: (part) => fixed(part.angle, 0, "\u00b0") },
  ];
  update(
    byId("shape"),
    heading(
      `Shape at ${fixed(frequency, 3)}`,
      `Hz${swing.shape.length > MOST_BARS ? `; the ${MOST_BARS} that swing most` : ""}`,
    ),
    table(columns, parts),
  );
}

function showTrend(trend, limit) {
  byId("damping").hidden = !trend.length;
  if (!trend.length) return;
  const [times, y] = [trend.map(({ time }) => fromIso(time)), trend.map(({ damping }) => damping)];
  const [start, end] = [Math.min(times[0], times.at(-1) - 60) - 5, times.at(-1) + 5];
  const marker = {
    size: 7,
    color: colour("accent"),
    symbol: trend.map(({ confident }) => (confident ? "circle" : "circle-open")),
  };
  const text = trend.map(({ kind, frequency }, at) => `${utc(times[at])}, ${kind}, ${fixed(frequency, 3, " Hz")}`);
  const trace = {
    x: times.map((time) => time - start),
    y,
    text,
    mode: "markers",
    marker,
    hovertemplate: "%{text}<br><b>%{y:.1f}</b> %<extra></extra>",
  };
  const label = { text: `limit ${limit} %`, textposition: "start", yanchor: "top", font: { color: colour("bad") } };
  const shapes = [
    {
      type: "line",
      xref: "paper",
      x0: 0,
      x1: 1,
      y0: limit,
      y1: limit,
      line: { color: colour("bad"), width: 1, dash: "dot" },
      label,
    },
  ];
  plot(byId("damping-plot"), [trace], {
    start,
    end,
    shapes,
    dragmode: false,
    yaxis: { range: [Math.min(0, limit, ...y) - 0.5, 1.25 * Math.max(1, limit, ...y)] },
  });
}

function showSources(sources, network) {
  byId("located").hidden = !sources.length;
  const isDrawn = network && sources[0]?.buses.length;
  byId("located-picture").toggleAttribute("hidden", !isDrawn);
  if (!sources.length) return;
  const [first, ...others] = sources;
  const columns = [
    { title: "Measured at", kind: "text", cell: (each) => `${each.station} ${each.channel}` },
    {
      title: "Energy flows",
      kind: "text",
      cell: (each) =>
        each.far_bus == null
          ? each.direction
          : `${each.direction === "out" ? "out to" : "in from"} bus ${each.far_bus}`,
    },
    { title: "Of the largest", cell: (each) => fixed(100 * Math.abs(each.share), 0, " %") },
  ];
  update(
    byId("located-text"),
    heading(
      first.certain ? "Source" : "Possible source",
      `of the oscillation at ${fixed(first.frequency, 2, " Hz")}, to ${utc(fromIso(first.end), 0)}`,
    ),
    paragraph("lead", capital(first.place || first.message)),
    [...first.doubts, first.hint].filter(Boolean).map((text) => paragraph("", capital(text))),
    table(columns, first.branches.slice(0, MOST_BRANCHES)),
    others.map(({ frequency, message }) => paragraph("", `At ${fixed(frequency, 2, " Hz")}: ${message}`)),
    isDrawn && paragraph("muted", "The coloured branches carry the oscillation's energy away from its source."),
  );
  if (!isDrawn) return;
  const stations = new Map(first.branches.map(({ bus, station }) => [bus, station]));
  const node = ({ bus, x, y }) => {
    const [isSource, station] = [first.buses.includes(bus), stations.get(bus)];
    const label = station ?? (isSource ? `bus ${bus}` : null);
    return [
      bus,
      {
        key: bus,
        x,
        y,
        label,
        title: `bus ${bus}`,
        size: label ? 0.8 : 0.4,
        fill: isSource ? "var(--source)" : "var(--middle)",
        marks: isSource ? ["source"] : [],
      },
    ];
  };
  const nodes = new Map(network.buses.map(node));
  const carrying = new Set(first.branches.filter(({ share }) => Math.abs(share) > 0.2).map(({ branch }) => branch));
  drawDiagram(
    byId("located-picture"),
    [...nodes.values()],
    edgesOf(network, nodes, ({ branch }) => (carrying.has(branch) ? "carrying" : "")),
  );
}
