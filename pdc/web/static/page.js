// Elements and number formats. Text from devices only ever becomes a text node, never markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, attributes = {}, ...children) {
  const made = tag.startsWith("svg:")
    ? document.createElementNS("http://www.w3.org/2000/svg", tag.slice(4))
    : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

// Change only what differs, so that a click, a selection or the scroll position survives an update.
export function update(parent, children) {
  children.forEach((child, at) => {
    const old = parent.childNodes[at];
    if (!old) parent.append(child);
    else if (old.isEqualNode(child)) return;
    else if (old.childNodes.length && old.cloneNode().isEqualNode(child.cloneNode())) update(old, [...child.childNodes]);
    else old.replaceWith(child);
  });
  while (parent.childNodes.length > children.length) parent.lastChild.remove();
}

// A column is { title, cell(row), text }: `text` ones are set to the left.
export function fillTable(table, columns, rows) {
  const kind = (column) => (column.text ? { class: "text" } : {});
  const head = columns.map((column, at) => element("th", { ...kind(column), "data-column": at }, column.title));
  const line = (row) => element("tr", {}, ...columns.map((column) => element("td", kind(column), ...[column.cell(row)].flat())));
  update(table, [element("thead", {}, element("tr", {}, ...head)), element("tbody", {}, ...rows.map(line))]);
}

export const toned = (tone, text) => element("span", { class: tone, ...(text.length > 20 ? { title: text } : {}) }, text);
export const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
export const palette = () => colour("series").split(/\s+/);

const NONE = "\u2013";
export const fixed = (value, digits, unit = "") => (value == null ? NONE : value.toFixed(digits).replace(/^-([0.]+)$/, "$1") + unit);
export const signed = (value, digits, unit = "") => (value != null && +value.toFixed(digits) > 0 ? "+" : "") + fixed(value, digits, unit);
export const scaled = (value, unit) => (Math.abs(value) >= 1e4 ? fixed(value / 1e3, 2, ` k${unit}`) : fixed(value, 1, ` ${unit}`));
export const wrapped = (degrees) => degrees - 360 * Math.round(degrees / 360);
export const relative = (angle, reference) => (angle == null || reference == null ? null : wrapped(angle - reference));

export function duration(seconds) {
  if (seconds == null || Math.abs(seconds) < 1) return fixed(seconds == null ? null : 1000 * seconds, 1, " ms");
  return Math.abs(seconds) < 7200 ? fixed(seconds, 1, " s") : fixed(seconds / 3600, 1, " h");
}

export const utc = (seconds, from = 11, to = 19) => new Date(Math.round(1000 * seconds)).toISOString().slice(from, to).replace("T", " ");

export async function get(route, parameters = {}, timeout = 4000) {
  const url = new URL(`api/${route}?${new URLSearchParams(parameters)}`, location.origin + location.pathname);
  const response = await fetch(url, { signal: AbortSignal.timeout(timeout) });
  if (!response.ok) throw new Error((await response.text()).trim());
  return response.json();
}
