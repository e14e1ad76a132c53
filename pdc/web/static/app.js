// The table of pages, and the loop that follows the present and draws the view.

import { ask, request, whenAnswered } from "./api.js";
import { showChannels } from "./channels.js";
import { showControls } from "./controls.js";
import { byId, heading, paragraph, update } from "./dom.js";
import { journalOf, showJournal } from "./journal.js";
import { hasMap, showMap } from "./map.js";
import { hasOscillations, showOscillations } from "./oscillations.js";
import { showOverview } from "./overview.js";
import { showPmu } from "./pmu.js";
import { hasQuality, showQuality } from "./quality.js";
import { pageKey, sceneOf } from "./scene.js";
import { showStatus } from "./status.js";
import { link, view, watch } from "./view.js";

// A page has the sections whose `data-pages` name it. Its tab is there only while it `has` something to show.
const PAGES = [
  { name: "overview", path: "", title: "Overview", has: () => true, show: showOverview },
  {
    name: "channels",
    path: "channels",
    title: "Channels",
    has: ({ fleet }) => fleet.byKey.size > 0,
    show: showChannels,
  },
  { name: "map", path: "map", title: "Map", has: hasMap, show: showMap },
  { name: "oscillations", path: "oscillations", title: "Oscillations", has: hasOscillations, show: showOscillations },
  { name: "quality", path: "quality", title: "Data quality", has: hasQuality, show: showQuality },
];
const PERIOD = 500; // ms
const PATIENCE = 5; // seconds without an answer, after which the present is not known
const SETTLED = 60; // seconds after which all is known of a moment
const WITHIN = 0.00098; // seconds. The address keeps only milliseconds, and 0.033 must name the frame at 0.0333.

const contact = { present: null, query: null, time: null, isLost: false, isSlow: false };
let isDue = false;
let wake = () => {};

const fleetQuery = () => ({ pmu: pageKey(), reference: view.ref });
const isCurrent = () => contact.query === JSON.stringify(fleetQuery());

function pageOf(scene) {
  if (scene.pmu) return { name: "pmu", title: scene.pmu.name, show: showPmu };
  const title = pageKey() ? "No such PMU" : "No such page";
  const words = pageKey() ? `The PDC knows no PMU ${pageKey()} at this time. ` : "";
  const show = () =>
    update(byId("missing"), heading(title), paragraph("", words, link({ page: "" }, {}, "Go to the overview")));
  return PAGES.find(({ path }) => path === view.page) ?? { name: "missing", title, show };
}

function fleetAtMoment() {
  if (view.at === null) return { value: isCurrent() ? contact.present : undefined };
  const isSettled = (contact.present.time ?? Infinity) - view.at > SETTLED;
  return ask("fleet", { ...fleetQuery(), time: (view.at + WITHIN).toFixed(6) }, isSettled ? 600 : 5);
}

function draw() {
  isDue = false;
  const { value: fleet, error } = contact.present ? fleetAtMoment() : {};
  const scene = fleet && sceneOf(fleet, contact.present);
  const page = scene && pageOf(scene);
  showStatus(contact, scene, page?.title, error);
  document.querySelector("main").ariaBusy = !scene;
  if (!scene) return;
  for (const part of document.querySelectorAll("[data-pages]"))
    part.hidden = !part.dataset.pages.split(" ").includes(page.name);
  document.body.dataset.page = page.name;
  const tab = (each) =>
    link({ page: each.path }, { "data-key": each.name, "aria-current": each === page ? "page" : null }, each.title);
  update(byId("tabs"), PAGES.filter((each) => each.has(scene) || each === page).map(tab));
  showControls(scene);
  const journal = journalOf(scene);
  showJournal(scene, journal);
  page.show({ ...scene, incidents: journal.incidents, marks: journal.marks });
}

function drawSoon() {
  if (!isDue) setTimeout(draw, 20);
  isDue = true;
}

async function poll() {
  const query = fleetQuery();
  // The request goes on meanwhile, since asking again would only add to a busy PDC's work.
  const overdue = setTimeout(() => {
    Object.assign(contact, { isLost: true, isSlow: true });
    drawSoon();
  }, 1000 * PATIENCE);
  try {
    const present = await (await request("fleet", query, 4 * PATIENCE)).json();
    Object.assign(contact, { present, query: JSON.stringify(query), time: Date.now() / 1000, isLost: false });
  } catch {
    Object.assign(contact, { isLost: true, isSlow: false });
  }
  clearTimeout(overdue);
}

function setTheme(theme) {
  document.documentElement.dataset.theme = theme;
  byId("theme").textContent = theme === "dark" ? "Light" : "Dark";
  drawSoon();
}

setTheme(localStorage.theme ?? (matchMedia("(prefers-color-scheme: light)").matches ? "light" : "dark"));
byId("theme").addEventListener("click", () => setTheme((localStorage.theme = byId("theme").textContent.toLowerCase())));
addEventListener("resize", drawSoon);
whenAnswered(drawSoon);
watch((isNewPage) => {
  draw();
  if (!isCurrent()) wake();
  if (!isNewPage) return;
  scrollTo(0, 0);
  if (!document.activeElement.closest("nav")) document.querySelector("main").focus({ preventScroll: true });
});

for (;;) {
  const started = performance.now();
  await poll();
  drawSoon();
  // A slow machine refreshes less often, and stays responsive.
  const rest = Math.min(Math.max(view.at === null ? PERIOD : 2 * PERIOD, performance.now() - started), 4 * PERIOD);
  if (isCurrent() || contact.isLost) await new Promise((resolve) => setTimeout((wake = resolve), rest));
}
