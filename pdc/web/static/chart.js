// One strip chart: each signal's mean as a line, with a band from its least to its greatest value.

import { colour, element, get, utc } from "./page.js";

const POINTS = 600;
const STEPS = [0.1, 0.2, 0.5, 1, 2, 4, 6, 10, 20, 30, 60, 180, 600, 1800, 3600, 10800, 43200, 86400];
const TICKS = [0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 1800, 3600, 10800, 21600, 86400, 604800, 2592000];
const FIGURES = ["min", "mean", "max", "count"];

// plotly reads a few HTML tags in names.
const plain = (text) => text.replace(/[&<>%]/g, (character) => `&#${character.charCodeAt(0)};`);

function stepFor(seconds, rate) {
  if (seconds * rate <= 1.5 * POINTS) return 1 / rate;
  return STEPS.find((step) => step * POINTS >= seconds - 1e-6 && step * rate >= 1) ?? STEPS.at(-1) * Math.ceil(seconds / POINTS / STEPS.at(-1));
}

// The stretches of buckets that no gap interrupts. A slow PMU's empty buckets between its frames are no gap.
function stretches(values, reach) {
  const found = [];
  values.forEach((value, at) => {
    if (value == null) return;
    if (!found.length || at - found.at(-1).at(-1) > reach) found.push([]);
    found.at(-1).push(at);
  });
  return found;
}

function band(x, series, runs, fill, line) {
  const around = (forward, back) => runs.flatMap((run) => [...run.map((at) => forward[at]), ...run.toReversed().map((at) => back[at]), null]);
  return { x: around(x, x), y: around(series.max, series.min), mode: "lines", fill: "toself", fillcolor: fill, line, hoverinfo: "skip" };
}

export class Chart {
  constructor(parent, onZoom) {
    this.note = element("small");
    this.title = element("span");
    this.plot = element("div", { class: "plot" });
    parent.append(element("div", { class: "panel" }, element("h2", {}, this.title, this.note), this.plot));
    this.onZoom = onZoom;
    this.height = null; // the range of values that the user has zoomed to
    new ResizeObserver(() => this.last && this.draw(...this.last)).observe(this.plot);
  }

  // While the view only moves on, just the new buckets are fetched.
  async load(query, start, end, rate) {
    const step = stepFor(end - start, rate);
    const key = JSON.stringify([query, step]);
    const first = Math.floor(start / step);
    const old = this.data?.key === key && this.data.first <= first && this.data.end > start && this.data.end <= end ? this.data : null;
    const from = old ? Math.max(first, Math.floor(old.end / step) - 1) : first;
    const span = { start: (from * step).toFixed(6), end: (end + 0.5 / rate).toFixed(6), step };
    const fresh = await get("history", { ...query, ...span }, 60000);
    const names = (data) => JSON.stringify(data.series.map((series) => [series.key, series.channel]));
    if (old && names(old) !== names(fresh)) {
      this.data = null;
      return this.load(query, start, end, rate);
    }
    for (const [at, series] of old ? [...fresh.series, fresh.fleet].entries() : []) {
      for (const figure of FIGURES.filter((name) => series?.[name])) {
        series[figure].unshift(...(old.series[at] ?? old.fleet)[figure].slice(first - old.first, from - old.first));
      }
    }
    this.data = { ...fresh, key, first, step, end };
  }

  // `look(series, position)` gives a series' name, colour and own rate. `marks` are times to rule a line at.
  draw(spec, start, end, look, marks) {
    this.last = [spec, start, end, look, marks];
    const { series: all, fleet, first, step, sampled } = this.data;
    const x = Array.from((all[0] ?? fleet)?.min ?? [], (_, at) => (first + at) * step - start);
    const times = x.map((offset) => utc(start + offset, step < 60 ? 11 : 0, step < 1 ? 23 : 19));
    const traces = [];
    const holes = new Set();
    all.forEach((series, position) => {
      const { name, tint, rate } = look(series, position);
      const runs = stretches(series.mean, Math.ceil(1 / (rate * step) - 1e-6));
      const along = (values) => runs.flatMap((run) => [...run.map((at) => values[at]), null]);
      const size = runs.flatMap((run) => [...run.map(() => (run.length > 1 ? 0 : 4)), 0]);
      const dots = size.some(Boolean) ? { mode: "lines+markers", marker: { size, line: { width: 0 } } } : { mode: "lines" };
      if (step * rate > 1.01) traces.unshift(band(x, series, runs, `${tint}${all.length > 4 ? "18" : "38"}`, { width: 0.5, color: `${tint}50` }));
      const hovertemplate = `${plain(name)}<br>%{text}  <b>%{y:${spec.format}}</b> ${series.unit}<extra></extra>`;
      traces.push({ x: along(x), y: along(series.mean), text: along(times), ...dots, line: { color: tint, width: 1.3 }, hovertemplate });
      // A gap narrower than a bucket would not break the line, so every gap is also marked on the time axis.
      const [began, due] = [series.count.findIndex(Boolean), Math.floor(step * rate + 1e-6)];
      series.count.forEach((count, at) => began >= 0 && at > began && at < x.length - 1 && count < due && !sampled && holes.add(x[at]));
    });
    if (fleet) traces.unshift(band(x, fleet, stretches(fleet.min, 1), `${colour("muted")}30`, { width: 0.5, color: `${colour("muted")}80` }));
    const marker = { symbol: "line-ns", size: 8, line: { width: 2, color: colour("bad") } };
    traces.push({ x: [...holes], y: [...holes].map(() => 0), yaxis: "y2", mode: "markers", marker, hovertemplate: "frames missing<extra></extra>" });
    this.title.textContent = spec.title;
    this.note.textContent = spec.note + (sampled ? ", sampled" : "");
    const isNew = !this.plot.layout;
    Plotly.react(this.plot, traces, this.layout(spec, start, end, marks), { displayModeBar: false, doubleClick: false, showTips: false });
    if (isNew) {
      this.plot.on("plotly_relayout", (change) => {
        if ("yaxis.range[0]" in change) this.height = [change["yaxis.range[0]"], change["yaxis.range[1]"]];
        if ("xaxis.range[0]" in change) this.onZoom(this.last[1] + change["xaxis.range[0]"], this.last[1] + change["xaxis.range[1]"]);
      });
    }
  }

  layout(spec, start, end, marks) {
    let [low, high] = [Infinity, -Infinity];
    for (const series of [...this.data.series, this.data.fleet].filter(Boolean)) {
      for (const value of series.min) low = Math.min(low, value ?? low);
      for (const value of series.max) high = Math.max(high, value ?? high);
    }
    // With no least height, noise would fill the chart and look like a disturbance.
    const middle = low <= high ? (low + high) / 2 : 0;
    const half = 0.56 * Math.max(low <= high ? high - low : 1, spec.least(middle));
    const every = TICKS.find((tick) => (end - start) / tick <= this.plot.clientWidth / 95) ?? 31536000;
    const ticks = [];
    for (let tick = Math.ceil(start / every); tick * every <= end; tick++) ticks.push(tick * every);
    const [from, to] = every < 1 ? [11, 22] : every < 60 ? [11, 19] : every < 10800 ? [11, 16] : every < 86400 ? [5, 16] : [0, 10];
    const axis = { gridcolor: colour("grid"), zeroline: false };
    const line = { color: colour("warn"), width: 1, dash: "dot" };
    return {
      width: Math.max(this.plot.clientWidth, 100),
      height: Math.max(this.plot.clientHeight, 60),
      margin: { l: 58, r: 14, t: 4, b: 24 },
      paper_bgcolor: "rgba(0,0,0,0)",
      plot_bgcolor: "rgba(0,0,0,0)",
      font: { color: colour("muted"), size: 11, family: getComputedStyle(document.body).fontFamily },
      showlegend: false,
      hovermode: "closest",
      xaxis: { ...axis, range: [0, end - start], tickangle: 0, tickvals: ticks.map((tick) => tick - start), ticktext: ticks.map((tick) => utc(tick, from, to)) },
      yaxis: { ...axis, range: [...(this.height ?? [middle - half, middle + half])], nticks: 6, tickformat: spec.ticks, ticklabelstandoff: 4 },
      yaxis2: { overlaying: "y", range: [0, 1], visible: false, fixedrange: true },
      shapes: marks.filter((time) => time >= start && time <= end).map((time) => ({ type: "line", x0: time - start, x1: time - start, yref: "paper", y0: 0, y1: 1, line, opacity: 0.5, layer: "below" })),
    };
  }
}
