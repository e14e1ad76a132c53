// The journal beside every page: incidents first, then the alarms of the present, then the other events.

import { ask } from "./api.js";
import { byId, element, fillField, heading, isOutdated, paragraph, toned, update } from "./dom.js";
import { capital, counted, dayOf, fixed, fromIso, iso, utc } from "./format.js";
import { around, keyOf, MOST_LINES } from "./scene.js";
import { go, link, view } from "./view.js";

const [FEW, PAGE, MOST_INSIDE] = [4, 30, 100];
const LIFE = 2; // seconds
const EXTREMES = {
  lowest_voltage_pu: ["Lowest voltage", 3, " pu"],
  highest_voltage_pu: ["Highest voltage", 3, " pu"],
  lowest_frequency_hz: ["Lowest frequency", 3, " Hz"],
  highest_frequency_hz: ["Highest frequency", 3, " Hz"],
  angle_step_deg: ["Angle step", 1, "\u00b0"],
  swing_hz: ["Swing", 4, " Hz"],
};

const events = (query, life = LIFE) => ask("events", { from: "latest", ...query }, life);

// What is typed is ids, a pattern, or a part of a station's name.
function patternOf(typed) {
  const text = (typed ?? "").trim().replace(/^pmu\s*(?=\d+$)/i, "");
  return !text ? null : /^[\d\s,-]+$|[*?]/.test(text) ? text : `*${text}*`;
}

// Unfiltered, the latest incidents stand apart and hold their events. A filter searches all events alike.
function listsOf({ isLive, start, end, pmu }) {
  const since = isLive ? 5 * Math.floor(start / 5) : start; // A live span's query changes only so often.
  const span = view.within ? { start: iso(since), end: isLive ? null : iso(end) } : {};
  const filter = { kind: view.kind, ...(pmu ? { id: pmu.id } : { pmu: patternOf(view.about) }) };
  const isGrouped = Object.values(filter).every((value) => value === null);
  return {
    top: isGrouped && !view.before ? events({ ...span, kind: "incident", limit: FEW }).value : undefined,
    page: events({ ...span, ...filter, grouped: isGrouped, before: view.before, limit: PAGE }),
  };
}

// What the journal lists. The map also shows its `incidents`, and the charts rule a line at its `marks`.
export function journalOf(scene) {
  const { top, page } = listsOf(scene);
  const open =
    view.incident &&
    events({ after: view.incident - 1, before: view.incident + 1, kind: "incident" }, 30).value?.events[0];
  const [latest, listed] = [top, page.value].map((answer) => answer?.events.toReversed() ?? []);
  const incidents = distinct([open, ...latest, ...listed].filter((event) => event?.incident));
  const onsets = [...incidents.map(({ incident }) => incident), ...listed.filter((event) => event.active)];
  const marks = [...new Map(onsets.map(({ time }) => [time.slice(0, 19), fromIso(time)])).values()];
  return { top, page, open, latest, listed, incidents, marks };
}

export function showJournal(scene, { top, page, open, latest, listed }) {
  const [any, { alarms, alarm_count }] = [events({ grouped: true, limit: 1 }, 5).value, scene.present];
  const inside = open && events({ incident: open.number, limit: MOST_INSIDE, from: "oldest" }, 10).value;
  const today = dayOf(Date.now() / 1000);
  byId("journal").hidden = !any?.events.length && !alarm_count && !listed.length;
  showFilters(scene, any?.kinds ?? []);
  if (view.within && !page.value && !page.error) return; // The last span's list stays until the next has come.
  const others = JSON.stringify([today, scene.fleet.byKey.size, alarm_count, alarms.map(({ number }) => number)]);
  if (!isOutdated(byId("event-list"), top, page.value, page.error, open, inside, view, others)) return;

  const isListed = [...latest, ...listed].some(({ number }) => number === open?.number);
  const first = distinct(open && !isListed ? [open, ...latest] : latest);
  const active = alarms
    .filter((event) => !event.incident)
    .toReversed()
    .slice(0, FEW);
  const above = top ? [...first, ...active] : [];
  const rest = distinct([...above, ...listed]).filter((event) => !above.includes(event));
  const older = +page.value?.next?.match(/before=(\d+)/)[1];

  const item = (event) => (event.incident ? incidentItem(scene, event, today, inside) : eventItem(scene, event, today));
  const section = (key, title, rows, ...after) =>
    element("section", { "data-key": key }, title, element("ol", {}, rows.map(item)), after);
  const step = (label, changes) => link(changes, { "data-key": label }, label);
  update(
    byId("event-list"),
    first.length &&
      section(
        "incidents",
        heading("Incidents"),
        first,
        top?.next && paragraph("pager", step("All incidents", { kind: "incident" })),
      ),
    active.length &&
      section("active", heading("Active now", alarm_count > FEW && `${active.length} of ${alarm_count}`), active),
    (rest.length || older || !above.length) &&
      section(
        "events",
        heading(view.kind === "incident" ? "Incidents" : "Events", scene.pmu && `of ${scene.pmu.name}`),
        rest,
        !listed.length && paragraph("muted", capital(page.error ?? (page.value ? "none matches" : "loading\u2026"))),
        page.value?.warning && paragraph("warn", capital(page.value.warning)),
        paragraph("pager", view.before && step("Newest", { before: null }), older && step("Older", { before: older })),
      ),
  );
}

function showFilters({ pmu }, kinds) {
  update(
    byId("event-kind"),
    element("option", { value: "" }, "All kinds"),
    kinds.map((kind) => element("option", { value: kind }, capital(kind))),
  );
  fillField(byId("event-kind"), view.kind ?? "");
  fillField(byId("event-pmu"), view.about ?? "");
  byId("event-pmu").hidden = Boolean(pmu);
  byId("event-within").checked = Boolean(view.within);
}

// An oscillation is stored as it begins and as it ends. It is listed once, by the first of them in the list.
function distinct(all) {
  const identity = ({ number, incident }) => (incident ? `${incident.kind} ${incident.time}` : number);
  return all.filter((event, at) => all.findIndex((other) => identity(other) === identity(event)) === at);
}

function stamp(text, today) {
  const time = fromIso(text);
  return element(
    "time",
    { datetime: text },
    dayOf(time) !== today && element("span", {}, dayOf(time), " "),
    utc(time, 11, 22),
  );
}

// The view of a moment with these PMUs drawn. It stays on a page that can show them.
function opening(scene, time, span, pmus) {
  const lines = pmus
    .filter(({ id }) => id != null)
    .slice(0, MOST_LINES)
    .map((pmu) => keyOf(scene, pmu));
  const stays = ["map", "channels"].includes(view.page) || lines.includes(scene.pmu?.key);
  return {
    ...around(fromIso(time), span, 0.2),
    ...(lines.length ? { lines } : {}),
    page: stays ? view.page : "",
    before: view.before,
  };
}

function eventItem(scene, event, today) {
  const tone = scene.present.alarms.some(({ number }) => number === event.number)
    ? "active"
    : event.active
      ? "began"
      : "ended";
  const changes = opening(scene, event.time, 10, [event]);
  return element(
    "li",
    { class: tone, "data-key": event.number },
    link(changes, {}, stamp(event.time, today), element("span", {}, event.message)),
  );
}

function incidentItem(scene, { number, incident }, today, inside) {
  const isOpen = number === view.incident;
  const changes = isOpen
    ? { incident: null }
    : { ...opening(scene, incident.time, incident.kind === "oscillation" ? 60 : 10, incident.pmus), incident: number };
  const [, title, rest] = incident.message.match(/^(.*?)(?:: (.*))?$/s);
  const size = [
    counted(incident.pmu_count, "PMU"),
    incident.event_count && counted(incident.event_count, "event"),
    !incident.end && "going on",
  ];
  const words = element(
    "span",
    {},
    element("b", {}, capital(title).replace(/ \(PMU \d+\)/, "")),
    element("small", {}, size.filter(Boolean).join(", ")),
  );
  const extreme = ([name, [label, digits, unit]]) => {
    const { value, station } = incident.extremes[name] ?? {};
    return (
      value != null && [
        element("dt", {}, label),
        element("dd", {}, fixed(value, digits, unit), " ", toned("muted", station)),
      ]
    );
  };
  const body = isOpen && [
    rest && paragraph("", capital(rest)),
    element("dl", {}, Object.entries(EXTREMES).map(extreme)),
    element(
      "ol",
      {},
      (inside?.events ?? []).map((event) => eventItem(scene, event, today)),
    ),
    inside?.next && paragraph("muted", `These are the first ${MOST_INSIDE} events. A filter finds the others.`),
  ];
  return element(
    "li",
    { class: "incident", "data-key": number },
    link(changes, { "aria-expanded": isOpen }, stamp(incident.time, today), words),
    body,
  );
}

byId("event-kind").addEventListener("change", ({ target }) => go({ kind: target.value || null, before: null }));
byId("event-pmu").addEventListener("input", ({ target }) => go({ about: target.value || null, before: null }, true));
byId("event-within").addEventListener("change", ({ target }) =>
  go({ within: target.checked ? "span" : null, before: null }),
);
