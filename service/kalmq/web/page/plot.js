// A small SVG chart: dots, lines, shaded areas and bars, with a legend, a readout and zoom by dragging.
// A trace is {kind, name, x, y, colour}. A null lifts the pen, and one that is `aside` has no say in the range.
// All text is set as text, never as markup.

const MARGIN = { left: 8, right: 12, top: 6, bottom: 22 };
const DIGIT_WIDTH = 6.5;
const TIME_STEPS = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200, 86400];

function svg(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return power * [1, 2, 5, 10].find((factor) => factor * power >= least);
}

function multiples([low, high], step, offset = 0) {
  const first = Math.ceil((low + offset) / step);
  const count = Math.min(Math.floor((high + offset) / step) - first + 1, 50);
  return Array.from({ length: count }, (_, index) => (first + index) * step - offset);
}

// Pairs of a place and its label.
function ticks(axis, range, count) {
  const least = (range[1] - range[0]) / count;
  if (axis.log) return multiples(range, Math.ceil(least)).map((at) => [at, `${Number((10 ** at).toPrecision(1))}`]);
  if (!axis.dates) {
    const step = Math.max(roundStep(least), axis.step ?? 0);
    const decimals = Math.min(Math.max(0, -Math.floor(Math.log10(step))), 20);
    return multiples(range, step).map((at) => [at, at.toFixed(decimals) + (axis.suffix ?? "")]);
  }
  const step = TIME_STEPS.find((each) => each >= least) ?? 86400 * roundStep(least / 86400);
  const clock = { hour: "2-digit", minute: "2-digit", hourCycle: "h23", second: step < 60 ? "2-digit" : undefined };
  return multiples(range, step, -60 * new Date(1000 * range[1]).getTimezoneOffset()).map((at) => {
    const date = new Date(1000 * at);
    const isDay = step >= 86400 || date.getHours() + date.getMinutes() + date.getSeconds() === 0;
    return [at, date.toLocaleString(undefined, isDay ? { month: "short", day: "numeric" } : clock)];
  });
}

const quantile = (sorted, share) => sorted[Math.round(share * (sorted.length - 1))];

// Neither a wild reading nor the wide band of a start may flatten the rest.
function rangeOf(given, key, axis) {
  const traces = given.filter((trace) => !trace.aside);
  const valuesOf = (part) =>
    part.flatMap((trace) => trace[key]).filter((value) => value !== null).map(axis.scale).sort((a, b) => a - b);
  const all = valuesOf(traces);
  const isTime = key === "x" && !axis.robust;
  const trusted = valuesOf(traces.filter((trace) => isTime || !["crosses", "area"].includes(trace.kind)));
  if (!all.length) return [0, 1];
  const low = Math.min(quantile(all, 0.02), trusted[0] ?? Infinity);
  const high = Math.max(quantile(all, 0.98), trusted.at(-1) ?? -Infinity);
  const margin = (isTime ? 0.02 : 0.08) * (high - low) || (axis.dates ? 30 : Math.abs(low) / 100 || 1);
  return [low - margin, high + margin];
}

function path(trace, x, y, bars) {
  const points = trace.x.map((at, index) => (at === null || trace.y[index] === null ? null : [x(at), y(trace.y[index])]));
  const each = (shape) => points.filter(Boolean).map(shape).join("");
  if (trace.kind === "dots") return each((point) => `M${point}h0`);
  if (trace.kind === "crosses") return each((point) => `M${point}m-3,-3l6,6m0,-6l-6,6`);
  if (trace.kind === "bars") {
    const width = (0.65 * (x(1) - x(0))) / bars.length;
    const shift = (bars.indexOf(trace) - bars.length / 2) * width;
    return each(([left, top]) => `M${left + shift},${y(0)}V${top}h${width}V${y(0)}z`);
  }
  return points.map((point, index) => (!point ? "" : points[index - 1] ? `L${point}` : `M${point}h0`)).join("");
}

function legend(traces) {
  const node = document.createElement("p");
  node.className = "legend";
  const named = new Map(traces.filter((trace) => trace.name).map((trace) => [trace.name, trace]));
  for (const { kind, name, colour } of named.values()) {
    const d = { dots: "M7,6h0", crosses: "M4,3l6,6m0,-6l-6,6", bars: "M3,2h8v8h-8z" }[kind] ?? "M1,6h12";
    const key = document.createElement("span");
    key.append(svg("svg", { width: 14, height: 12 }, svg("path", { class: kind, d, color: colour })), name);
    node.append(key);
  }
  node.append(document.createElement("output"));
  return node;
}

// A bar of a round length in the lower left corner. One unit of y is `each` of the ruler's.
function ruler({ each, unit }, unitsAPixel, left, bottom) {
  const length = roundStep(40 * unitsAPixel * each);
  const pixels = length / each / unitsAPixel;
  const text = unit === "m" && length >= 1000 ? `${length / 1000} km` : `${Number(length.toPrecision(1))} ${unit ?? ""}`;
  return [
    svg("path", { class: "ruler", d: `M${left + 10},${bottom - 14}v5h${pixels}v-5` }),
    svg("text", { class: "scale", x: left + 16 + pixels, y: bottom - 7 }, text),
  ];
}

function draw(chart) {
  const { traces, zoom, layout } = chart;
  const [across, up] = [layout.x, layout.y].map((axis) => ({ scale: axis?.log ? Math.log10 : Number, ...axis }));
  const key = legend(traces);
  chart.replaceChildren(key);
  const [width, height] = [chart.clientWidth, chart.clientHeight - key.offsetHeight];
  const [top, bottom] = [MARGIN.top, height - MARGIN.bottom];
  let xs = zoom?.x ?? across.range ?? rangeOf(traces, "x", across);
  let ys = zoom?.y ?? up.range ?? rangeOf(traces, "y", up);
  const yTicks = () => ticks(up, ys, (bottom - top) / 40);
  const left = MARGIN.left + DIGIT_WIDTH * Math.max(3, ...yTicks().map(([, text]) => text.length + 1));
  const right = width - MARGIN.right;
  if (layout.aspect) {
    const perPixel = Math.max((xs[1] - xs[0]) / (right - left), (layout.aspect * (ys[1] - ys[0])) / (bottom - top));
    const around = ([low, high], span) => [(low + high - span) / 2, (low + high + span) / 2];
    [xs, ys] = [around(xs, perPixel * (right - left)), around(ys, (perPixel * (bottom - top)) / layout.aspect)];
  }
  const toPixel = ([low, high], start, end) => (value) =>
    Math.round(10 * Math.max(-1e5, Math.min(1e5, start + ((value - low) / (high - low)) * (end - start)))) / 10;
  const [x, y] = [toPixel(xs, left, right), toPixel(ys, bottom, top)];
  const grid = [
    ...ticks(across, xs, (right - left) / (across.step ? 30 : 85)).flatMap(([at, text]) => [
      svg("path", { class: "grid", d: `M${x(at)},${top}V${bottom}` }),
      svg("text", { x: x(at), y: bottom + 15, "text-anchor": "middle" }, text),
    ]),
    ...yTicks().flatMap(([at, text]) => [
      svg("path", { class: "grid", d: `M${left},${y(at)}H${right}` }),
      svg("text", { x: left - 6, y: y(at) + 4, "text-anchor": "end" }, text),
    ]),
  ];
  const bars = traces.filter((trace) => trace.kind === "bars");
  const place = (value) => y(up.scale(value));
  // A rejected reading that is off the scale shows at its edge.
  const atEdge = (value) => Math.max(top + 4, Math.min(place(value), bottom - 4));
  const marks = traces.map((trace) => {
    const d = path(trace, x, trace.kind === "crosses" && !layout.aspect ? atEdge : place, bars);
    return svg("path", { class: trace.kind, color: trace.colour, d });
  });
  const frame = { x: left, y: top, width: Math.max(right - left, 1), height: Math.max(bottom - top, 1) };
  const selection = svg("rect", { class: "selection" });
  const inner = svg("svg", { ...frame, viewBox: Object.values(frame).join(" ") }, ...marks, selection);
  const scale = layout.ruler ? ruler(layout.ruler, (ys[1] - ys[0]) / (bottom - top), left, bottom) : [];
  chart.append(svg("svg", { width, height, role: "img", "aria-label": layout.title }, ...grid, inner, ...scale));
  const fromPixel = ([low, high], start, end) => (pixel) => low + ((pixel - start) / (end - start)) * (high - low);
  chart.view = { x, y: place, selection, atX: fromPixel(xs, left, right), atY: fromPixel(ys, bottom, top) };
}

function readout({ traces, view, layout }, [left, top]) {
  let [nearest, text] = [25, ""];
  for (const trace of traces.filter((each) => each.name)) {
    trace.x.forEach((at, index) => {
      const distance = at === null ? Infinity : Math.hypot(view.x(at) - left, view.y(trace.y[index]) - top);
      if (!(distance < nearest)) return;
      const where = layout.x?.dates ? new Date(1000 * at).toLocaleString() : Number(at.toPrecision(8));
      [nearest, text] = [distance, `${trace.name}: ${Number(trace.y[index].toPrecision(8))} at ${where}`];
    });
  }
  return text;
}

function listen(chart) {
  const pointer = (event) => {
    const box = chart.lastElementChild.getBoundingClientRect();
    return [event.clientX - box.left, event.clientY - box.top];
  };
  const dragged = (event) => pointer(event).map((end, axis) => [chart.start[axis], end].sort((a, b) => a - b));
  chart.addEventListener("mousedown", (event) => (chart.start = pointer(event)));
  chart.addEventListener("mousemove", (event) => {
    chart.querySelector("output").textContent = readout(chart, pointer(event));
    if (!chart.start) return;
    const [[x, right], [y, bottom]] = dragged(event);
    Object.entries({ x, y, width: right - x, height: bottom - y }).forEach((pair) => chart.view.selection.setAttribute(...pair));
  });
  addEventListener("mouseup", (event) => {
    if (!chart.start) return;
    const [[left, right], [top, bottom]] = dragged(event);
    chart.start = null;
    if (right - left < 8) return;
    const y = bottom - top < 8 ? chart.zoom?.y : [bottom, top].map(chart.view.atY);
    chart.zoom = { x: [left, right].map(chart.view.atX), y };
    draw(chart);
  });
  chart.addEventListener("dblclick", () => draw(Object.assign(chart, { zoom: null })));
  new ResizeObserver(() => chart.clientWidth && draw(chart)).observe(chart);
}

// The viewer's zoom lasts until `layout.subject` changes.
export function plot(id, traces, layout) {
  const chart = document.getElementById(id);
  if (!chart.layout) listen(chart);
  if (chart.layout?.subject !== layout.subject) chart.zoom = null;
  Object.assign(chart, { traces, layout });
  if (!chart.start) draw(chart);
}
