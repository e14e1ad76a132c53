// The readouts, the fleet table, a PMU's tables and the event list.

import { byId, duration, element, fillTable, fixed, relative, scaled, signed, toned, update, utc } from "./page.js";

const MOST_ROWS = 100;
const STATES = { streaming: "good", connecting: "muted", silent: "warn", bad_clock: "bad", down: "bad" };

const known = (pmus, name) => pmus.map((pmu) => pmu[name]).filter((value) => value != null).sort((a, b) => a - b);
const median = (sorted) => sorted[Math.floor(sorted.length / 2)];
const stateOf = (pmu) => pmu.state.replace("_", " ");
export const nameOf = (pmu) => pmu.station || `PMU ${pmu.id}`;
export const isTroubled = (pmu) => pmu.state !== "streaming" || !pmu.valid || pmu.complete < 0.99;

function readouts(items) {
  const box = ([id, title, value, unit, note, tone = ""]) =>
    element("div", { class: "panel readout" }, element("h3", {}, title),
      element("div", {}, element("b", { id, class: tone }, value), element("i", {}, unit)), element("small", {}, note));
  update(byId("readouts"), items.map(box));
}

// The width of the narrowest arc that holds every angle.
function spread(angles) {
  const gaps = angles.map((angle, at) => (angles[at + 1] ?? angles[0] + 360) - angle);
  return angles.length ? 360 - Math.max(...gaps) : null;
}

const eventsReadout = (active) => ["now-events", "Active events", `${active}`, "", active ? "see the list" : "all clear", active ? "bad" : "good"];

export function showFleetReadouts(fleet, active) {
  const [frequencies, rocofs, delays] = ["frequency", "rocof", "delay"].map((name) => known(fleet.pmus, name));
  const [valid, all] = [fleet.pmus.filter((pmu) => pmu.valid).length, fleet.pmus.length];
  const range = (values, form) => (values.length ? `median; ${form(values[0], 3)} to ${form(values.at(-1), 3)}` : "no valid value");
  readouts([
    ["now-frequency", "Frequency", fixed(median(frequencies), 3), "Hz", range(frequencies, fixed)],
    ["now-rocof", "ROCOF", signed(median(rocofs), 3), "Hz/s", range(rocofs, signed)],
    ["now-spread", "Angle spread", fixed(spread(known(fleet.pmus, "angle")), 1), "deg", "across the valid voltages"],
    ["now-valid", "Reporting", `${valid}`, `of ${all}`, fleet.rate ? `${+fleet.rate.toFixed(3)} frames/s; time ${fleet.time_quality}` : "no frame yet", valid === all ? "" : "warn"],
    ["now-delay", "Delay", ...`${duration(median(delays))} `.split(" ", 2), `median; slowest ${duration(delays.at(-1))}`],
    eventsReadout(active),
  ]);
}

export function showPmuReadouts(pmu, reference, active) {
  readouts([
    ["now-frequency", "Frequency", fixed(pmu.frequency, 3), "Hz", `nominal ${pmu.nominal} Hz`],
    ["now-rocof", "ROCOF", signed(pmu.rocof, 3), "Hz/s", `STAT: ${pmu.status}`],
    ["now-voltage", "Voltage", ...`${scaled(pmu.magnitude, "V")} `.split(" ", 2), `${pmu.is_stated ? "rated" : "usually"} ${scaled(pmu.level, "V")}`],
    ["now-angle", "Angle", signed(relative(pmu.angle, reference?.angle), 2), "deg", `against ${reference ? nameOf(reference) : "nothing"}`],
    ["now-complete", "Complete", fixed(100 * pmu.complete, 1), "%", `last minute; ${stateOf(pmu)}`, isTroubled(pmu) ? "warn" : ""],
    eventsReadout(active),
  ]);
}

export function showFleet(pmus, reference, tints, { search, sort }) {
  const swatch = (pmu) => {
    const style = tints.has(pmu.key) ? `background:${tints.get(pmu.key)};border:0` : "";
    return element("button", { class: "swatch", "data-key": pmu.key, style, title: "Show in the charts", "aria-pressed": tints.has(pmu.key) });
  };
  const angle = (pmu) => relative(pmu.angle, reference?.angle);
  const columns = [
    { title: "Station", text: true, value: nameOf, cell: (pmu) => (pmu.key ? [swatch(pmu), element("a", { href: `#pmu/${pmu.key}` }, nameOf(pmu))] : pmu.station) },
    { title: "Id", value: (pmu) => pmu.id, cell: (pmu) => `${pmu.id ?? ""}` },
    { title: "State", text: true, value: stateOf, cell: (pmu) => toned(`state ${STATES[pmu.state]}`, stateOf(pmu)) },
    { title: "Frequency", value: (pmu) => pmu.frequency, cell: (pmu) => fixed(pmu.frequency, 3, " Hz") },
    { title: "Voltage", value: (pmu) => pmu.magnitude, cell: (pmu) => scaled(pmu.magnitude, "V") },
    { title: "Angle", value: angle, cell: (pmu) => signed(angle(pmu), 2, "\u00b0") },
    { title: "Complete", value: (pmu) => pmu.complete, cell: (pmu) => toned(pmu.complete < 0.99 ? "warn" : "", fixed(pmu.key && 100 * pmu.complete, 1, " %")) },
    { title: "Delay", value: (pmu) => pmu.delay, cell: (pmu) => duration(pmu.delay) },
    { title: "Clock", value: (pmu) => pmu.clock, cell: (pmu) => toned(pmu.state === "bad_clock" ? "bad" : "", duration(pmu.clock)) },
    { title: "STAT", text: true, value: (pmu) => pmu.status, cell: (pmu) => toned(pmu.status === "ok" ? "muted" : "warn", pmu.reason ?? pmu.status ?? "") },
  ];
  const words = search.toLowerCase().split(/\s+/);
  const found = pmus.filter((pmu) => words.every((word) => `${pmu.station} ${pmu.id} ${stateOf(pmu)} ${pmu.status}`.toLowerCase().includes(word)));
  if (sort) {
    const { value } = columns[sort.column];
    const order = (a, b) => (typeof a === "string" ? a.localeCompare(b, "en", { numeric: true }) : a - b);
    found.sort((a, b) => (value(a) == null) - (value(b) == null) || sort.sign * order(value(a), value(b)));
    columns[sort.column].title += sort.sign > 0 ? " \u2191" : " \u2193";
  } else {
    const trouble = (pmu) => (pmu.state !== "streaming" ? 30 : !pmu.valid ? 20 : isTroubled(pmu) ? Math.ceil(10.1 - 10 * pmu.complete) : 0);
    found.sort((a, b) => trouble(b) - trouble(a) || tints.has(b.key) - tints.has(a.key));
  }
  const troubled = pmus.filter(isTroubled).length;
  const notes = [`${found.length} of ${pmus.length}`, troubled && `${troubled} with trouble`, found.length > MOST_ROWS && `the first ${MOST_ROWS} are listed`];
  byId("fleet-note").textContent = notes.filter(Boolean).join("; ");
  fillTable(byId("fleet-table"), columns, found.slice(0, MOST_ROWS));
}

export function showPmu({ phasors, analogs, digitals, source }, reference, tints) {
  const dot = (at) => element("span", { class: "state", style: `color:${tints[at % tints.length]}` });
  const channels = [
    ...phasors.map((each, at) => [[dot(at), each.name], scaled(each.magnitude, each.unit), signed(relative(each.angle, reference?.angle), 2, "\u00b0")]),
    ...analogs.map((each) => [each.name, each.value == null ? fixed(null) : `${+each.value.toPrecision(6)}`, ""]),
    ...digitals.map((each) => [each.name, toned(each.value ? "warn" : "muted", fixed(each.value, 0)), ""]),
  ];
  const columns = (...titles) => titles.map((title, at) => ({ title, text: !at, cell: (row) => row[at] }));
  fillTable(byId("channel-table"), columns("Name", "Value", "Angle"), channels.slice(0, 10 * MOST_ROWS));
  const counts = ["received", "missing", "late", "duplicate", "bad_crc", "reconnections"];
  const facts = !source ? [] : [
    ["state", source.reason ?? stateOf(source)],
    ["delay: median, 99th percentile", `${duration(source.delay?.p50)}, ${duration(source.delay?.p99)}`],
    ["clock offset", duration(source.clock_offset)],
    ...counts.map((name) => [name.replace("_crc", " CRC"), source[name].toLocaleString("en")]),
  ];
  fillTable(byId("source-table"), columns(source?.url ?? "", ""), facts);
}

export function showEvents({ events, active }) {
  const ongoing = new Set(active);
  const item = (event) => {
    const [time, kind] = [Date.parse(event.time) / 1000, ongoing.has(event.number) ? "active" : event.active ? "began" : "muted"];
    return element("li", { class: kind, "data-time": time, title: event.time }, element("time", {}, utc(time, 11, 22)), element("span", {}, event.message));
  };
  byId("event-note").textContent = events.length ? "click one to see it" : "none so far";
  update(byId("event-list"), events.toReversed().map(item));
}
