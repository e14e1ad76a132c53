// The dashboard's state, its controls, and the loop that refreshes it.

import { Chart } from "./chart.js";
import { showModes } from "./modes.js";
import { byId, element, get, palette, relative, update, utc } from "./page.js";
import { nameOf, showEvents, showFleet, showFleetReadouts, showPmu, showPmuReadouts } from "./panels.js";
import { drawPolar } from "./polar.js";

const SPANS = { "10 s": 10, "1 min": 60, "10 min": 600 };
const ARCHIVE_SPANS = { "1 h": 3600, "1 day": 86400, "1 week": 604800 };
const MOST_LINES = 12;
const LINES_OF_A_CROWD = 6;
const SILENCE = 4; // seconds without a slot, beyond two periods, after which the page says so
const PERIOD = 500;

const view = {
  seconds: 60,
  end: null, // null while live
  pinned: null, // null until the user chooses
  reference: null,
  search: "",
  sort: null,
};
let shown = null; // what was last fetched, which a pause keeps
let newest = null; // the fleet as it is now, paused or not
let lastContact = null;
let changes = 1;
let drawn = 0;
let pressed = false;
let wake = () => {};

const pageKey = () => location.hash.match(/^#pmu\/([0-9.]+)$/)?.[1];
const charts = [0, 1, 2, 3].map(() => new Chart(byId("charts"), (start, end) => change({ end, seconds: Math.max(end - start, 0.1) })));

function change(changed = {}) {
  Object.assign(view, changed);
  changes++;
  if (shown) showPanels();
  wake();
}

function unzoom(changed) {
  for (const chart of charts) chart.height = null;
  change(changed);
}

function referencePmu() {
  const candidates = shown.fleet.pmus.filter((pmu) => pmu.level != null);
  const chosen = candidates.find((pmu) => pmu.key === view.reference) ?? candidates[0];
  view.reference ??= chosen?.key;
  return chosen;
}

// The colour of each PMU that has a line. A large fleet starts with a few, evenly picked, before a band of them all.
function tints() {
  const keys = shown.fleet.pmus.map((pmu) => pmu.key).filter(Boolean);
  const spaced = Array.from({ length: LINES_OF_A_CROWD }, (_, at) => keys[Math.round((at * (keys.length - 1)) / (LINES_OF_A_CROWD - 1))]);
  const colours = palette();
  const pinned = view.pinned ?? (keys.length <= MOST_LINES ? keys : spaced);
  return new Map(pinned.map((key, at) => [key, colours[at]]).filter(([key]) => keys.includes(key)));
}

function togglePin(key) {
  const pinned = view.pinned ?? [...tints().keys()];
  const free = pinned.indexOf(null);
  if (pinned.includes(key)) pinned[pinned.indexOf(key)] = null;
  else pinned[free >= 0 ? free : Math.min(pinned.length, MOST_LINES - 1)] = key;
  change({ pinned });
}

function showPanels() {
  const { fleet, events } = shown;
  const [reference, pmu, lines] = [referencePmu(), fleet.pmus.find((each) => each.key === pageKey()), tints()];
  const detail = pmu && shown.key === pmu.key && fleet.pmu;
  byId("fleet").hidden = Boolean(detail);
  byId("detail").hidden = !detail;
  byId("place").textContent = detail ? `/ ${nameOf(pmu)}, id ${pmu.id}` : "";
  byId("phasor-note").textContent = reference ? `against ${nameOf(reference)}` : "";
  if (detail) {
    showPmuReadouts(pmu, reference, events.active.length);
    showPmu(detail, reference, palette());
    drawPolar(byId("polar"), ownArrows(detail.phasors, reference), []);
  } else {
    const arrow = (each) => ({ name: nameOf(each), length: each.magnitude / each.level, angle: relative(each.angle, reference?.angle), tint: lines.get(each.key) });
    showFleetReadouts(fleet, events.active.length);
    showFleet(fleet.pmus, reference, lines, view);
    drawPolar(byId("polar"), fleet.pmus.filter((each) => lines.has(each.key)).map(arrow), fleet.pmus.filter((each) => !lines.has(each.key)).map(arrow));
  }
  showEvents(events);
  showModes(shown.modes);
  showControls(reference);
}

function ownArrows(phasors, reference) {
  const [colours, largest] = [palette(), (unit) => Math.max(...phasors.filter((each) => each.unit === unit).map((each) => each.magnitude))];
  const lengths = { V: 1 / largest("V"), A: 0.65 / largest("A") };
  return phasors.map(({ name, unit, magnitude, angle }, at) => ({
    name,
    length: magnitude * lengths[unit],
    angle: relative(angle, reference?.angle),
    tint: colours[at % colours.length],
    dashed: unit === "A",
    labelled: phasors.length > MOST_LINES ? 0 : at < 6 ? 8 : -8,
  }));
}

function showControls(reference) {
  const options = shown.fleet.pmus.filter((pmu) => pmu.level != null).map((pmu) => element("option", { value: pmu.key }, nameOf(pmu)));
  update(byId("reference"), options);
  if (reference && byId("reference").value !== reference.key) byId("reference").value = reference.key;
  const spans = Object.entries({ ...SPANS, ...(shown.fleet.archive ? ARCHIVE_SPANS : {}) });
  update(byId("spans"), spans.map(([label, seconds]) => element("button", { "data-seconds": seconds, "aria-pressed": seconds === view.seconds }, label)));
  byId("pause").textContent = view.end === null ? "Pause" : "Go live";
  byId("clock").textContent = shown.fleet.time === null ? "" : `${utc(shown.fleet.time, 0, 19)} UTC`;
}

function chartSpecs() {
  const [key, reference, lines] = [shown.fleet.pmu && shown.key, referencePmu(), tints()];
  const crowd = !key && lines.size < shown.fleet.pmus.filter((pmu) => pmu.key).length;
  const pmus = key || [...lines.keys()].join() || shown.fleet.pmus[0].key;
  const spec = (title, note, query, format, least, ticks = "") => ({ title, note: note + (crowd ? "; grey is the whole fleet" : ""), query: { pmus, fleet: crowd, ...query }, format, least, ticks });
  const frequency = spec("Frequency", "Hz", { quantity: "frequency" }, ".4f", () => 0.02);
  const against = reference ? { reference: reference.key } : {};
  const angle = spec("Angle", `degrees against ${reference ? nameOf(reference) : "UTC"}`, { quantity: "angle", ...against }, ".2f", () => 2);
  if (!key) {
    const voltage = spec("Voltage", "per unit of its stated kV, or else its usual level", { quantity: "magnitude", relative: true }, ".4f", () => 0.02);
    return [frequency, spec("ROCOF", "Hz/s", { quantity: "rocof" }, ".3f", () => 0.2), angle, voltage];
  }
  const magnitudes = (title, unit) => spec(title, unit, { quantity: "magnitude", unit }, ",.1f", (middle) => 0.02 * middle + 1, "~s");
  return [frequency, magnitudes("Voltage", "V"), angle, magnitudes("Current", "A")];
}

async function showCharts() {
  const { fleet, events } = shown;
  if (!fleet.span || !fleet.pmus.some((pmu) => pmu.key)) return;
  const [end, specs, lines, colours] = [view.end ?? fleet.span[1], chartSpecs(), tints(), palette()];
  const start = Math.max(end - view.seconds, 0);
  await Promise.all(charts.map((chart, at) => chart.load(specs[at].query, start, end, fleet.rate)));
  const pmus = new Map(fleet.pmus.map((pmu) => [pmu.key, pmu]));
  const look = (series) => {
    const channel = Math.max(fleet.pmu?.phasors.findIndex((each) => each.name === series.channel), 0);
    const tint = fleet.pmu ? colours[channel % colours.length] : (lines.get(series.key) ?? colours[0]);
    return { name: `${nameOf(series)} ${series.channel}`, tint, rate: pmus.get(series.key)?.rate ?? fleet.rate };
  };
  const marks = new Map(events.events.filter((event) => event.active).map((event) => [event.time.slice(0, 19), Date.parse(event.time) / 1000]));
  // Redrawing would cancel the drag that zooms.
  if (!pressed) charts.forEach((chart, at) => chart.draw(specs[at], start, end, look, [...marks.values()]));
}

function showLink(trouble) {
  const [text, tone] = trouble ? ["No data", "bad"] : view.end === null ? ["Live", "good"] : ["Paused", "warn"];
  Object.assign(byId("link"), { textContent: text, className: tone });
  Object.assign(byId("banner"), { textContent: trouble, hidden: !trouble });
  document.body.classList.toggle("stale", Boolean(trouble && shown?.fleet.time) && view.end === null);
}

async function refresh() {
  const [key, wanted] = [pageKey(), changes];
  try {
    const [fleet, events, modes] = await Promise.all([
      get("fleet", key ? { pmu: key } : {}),
      get("events", { limit: 200, ...(key ? { id: parseInt(key) } : {}) }),
      get("modes"),
    ]);
    [newest, lastContact] = [fleet, Date.now() / 1000];
    if (view.end === null || shown?.key !== key) shown = { fleet, events, modes, key };
  } catch {
    return showLink(`Connection to the PDC lost${lastContact ? ` at ${utc(lastContact)} UTC` : ""}. Trying again\u2026`);
  }
  const isSilent = newest.age > SILENCE + 2 / (newest.rate ?? 1);
  const isEmpty = newest.time === null || !newest.pmus.some((pmu) => pmu.state === "streaming");
  showLink(isEmpty ? "No source is sending." : isSilent ? `No frame for ${Math.round(newest.age)} s.` : "");
  if (view.end !== null && drawn === wanted) return;
  showPanels();
  try {
    await showCharts();
    drawn = wanted;
  } catch (error) {
    showLink(`The charts could not be loaded: ${error.message}`);
  }
}

function setTheme(theme) {
  document.documentElement.dataset.theme = theme;
  byId("theme").textContent = theme === "dark" ? "Light" : "Dark";
}

function scroll(direction) {
  const end = (view.end ?? shown?.fleet.span?.[1]) + (direction * view.seconds) / 2;
  if (newest?.span) change({ end: end >= newest.span[1] ? null : end });
}

function onClick(id, selector, act) {
  byId(id).addEventListener("click", ({ target }) => target.closest(selector) && act(target.closest(selector).dataset));
}

onClick("spans", "button", ({ seconds }) => unzoom({ seconds: +seconds }));
onClick("fleet-table", ".swatch", ({ key }) => togglePin(key));
onClick("fleet-table", "th", ({ column }) => {
  const sign = view.sort?.column === column ? view.sort.sign : 0;
  change({ sort: sign < 0 ? null : { column, sign: sign ? -1 : 1 } });
});
onClick("event-list", "li", ({ time }) => change({ seconds: 10, end: Math.min(+time + 8, newest.span[1]) }));
onClick("pause", "button", () => change({ end: view.end === null ? (shown?.fleet.span?.[1] ?? null) : null }));
onClick("earlier", "button", () => scroll(-1));
onClick("later", "button", () => scroll(1));
onClick("theme", "button", () => {
  setTheme((localStorage.theme = document.documentElement.dataset.theme === "dark" ? "light" : "dark"));
  change();
});
byId("reference").addEventListener("change", ({ target }) => unzoom({ reference: target.value }));
byId("search").addEventListener("input", ({ target }) => change({ search: target.value }));
byId("charts").addEventListener("pointerdown", () => (pressed = true));
for (const name of ["pointerup", "pointercancel"]) addEventListener(name, () => (pressed = false));
addEventListener("hashchange", () => unzoom());
setTheme(localStorage.theme ?? (matchMedia("(prefers-color-scheme: light)").matches ? "light" : "dark"));

for (;;) {
  const [started, before] = [performance.now(), changes];
  await refresh();
  // A slow machine refreshes less often, and stays responsive.
  const rest = Math.min(Math.max(PERIOD, performance.now() - started), 4 * PERIOD);
  if (changes === before) await new Promise((resolve) => setTimeout((wake = resolve), rest));
}
