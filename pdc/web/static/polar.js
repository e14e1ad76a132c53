// The phasor diagram. An arrow is { name, length, angle, tint, dashed, labelled }, and length 1 is the outer ring.

import { colour, element, update } from "./page.js";

const RADIUS = 96;
const LONGEST = 1.15;

function point(length, degrees) {
  const [radius, radians] = [RADIUS * Math.min(length, LONGEST), (degrees * Math.PI) / 180];
  return [(radius * Math.cos(radians)).toFixed(1), (-radius * Math.sin(radians)).toFixed(1)];
}

function text(label, length, degrees, style = "") {
  const [x, y] = point(length, degrees);
  return element("svg:text", { x, y, style }, label);
}

function dial() {
  const parts = [0.25, 0.5, 0.75, 1].map((length) => element("svg:circle", { class: "axis", r: RADIUS * length }));
  for (let degrees = -150; degrees <= 180; degrees += 30) {
    parts.push(element("svg:path", { class: "axis", d: `M0 0L${point(1, degrees)}` }), text(`${degrees}\u00b0`, LONGEST, degrees));
  }
  return parts;
}

function arrow({ name, length, angle, tint, dashed, labelled }) {
  const head = `M${point(length, angle)}l${point(0.075, angle + 160)}L${point(Math.min(length, LONGEST) - 0.055, angle)}Z`;
  const barb = `M${point(length, angle)}l${point(0.075, angle - 160)}L${point(Math.min(length, LONGEST) - 0.055, angle)}Z`;
  const shaft = { d: `M0 0L${point(length, angle)}`, stroke: tint, "stroke-width": 1.2, "stroke-dasharray": dashed ? "3 2" : "none" };
  const parts = [element("svg:title", {}, name), element("svg:path", shaft), element("svg:path", { d: head + barb, fill: tint })];
  return element("svg:g", {}, ...parts, ...(labelled ? [text(name, 0.82 * length, angle + labelled, `fill:${tint}`)] : []));
}

// `others` are shown only by their tips, in one path, so that a thousand cost little.
export function drawPolar(svg, arrows, others) {
  const known = (each) => each.angle != null && Number.isFinite(each.length);
  const tips = others.filter(known).map((each) => `M${point(each.length, each.angle)}h0`).join("");
  const dots = element("svg:path", { d: tips, stroke: colour("muted"), "stroke-width": 2, "stroke-linecap": "round", opacity: 0.6 });
  update(svg, [...dial(), dots, ...arrows.filter(known).map(arrow)]);
}
