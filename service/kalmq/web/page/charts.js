// One device's four charts. Plotly reads tags in labels, so names are escaped; no device id reaches it.

const PALETTE = ["#e08a1e", "#1a9e8f", "#9467d8", "#d6609b", "#7d9a26", "#8c6d57"];
const OWN_CLOCK_BELOW_S = 1e9;
// 95% of a two-dimensional Gaussian lies within this many standard deviations.
const RADIUS_95 = 2.448;

const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
const label = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;");
const paletteAt = (index) => PALETTE[index % PALETTE.length];
const paler = (hex, steps) => hex + Math.round(255 / (1 + 0.7 * steps)).toString(16).padStart(2, "0");
const fieldName = (sensor, field) => `${sensor.sensor}: ${field.field}`;

function fieldsOf(device) {
  return device.sensors.flatMap((sensor, index) => sensor.fields.map((field) => ({ sensor, field, index })));
}

// The states and outputs, then the fields that can be drawn beside none of them.
export function quantitiesOf(device) {
  const indirect = fieldsOf(device).filter(({ field }) => !field.shows);
  return [...Object.keys(device.timeline.state), ...indirect.map(({ sensor, field }) => fieldName(sensor, field))];
}

// Plotly shows dates in UTC, so they are shifted to read as local time.
function clock(readings) {
  if ((readings.at(-1)?.time ?? 0) < OWN_CLOCK_BELOW_S) {
    return { at: (reading) => reading.time, axis: { type: "linear", ticksuffix: " s" } };
  }
  const shift = new Date().getTimezoneOffset() * 60000;
  const span = readings.at(-1).time - readings[0].time;
  return {
    at: (reading) => new Date(reading.time * 1000 - shift).toISOString().slice(0, -1),
    axis: { type: "date", nticks: 6, tickformat: span > 5 && span < 43200 ? "%H:%M:%S" : "" },
  };
}

function plot(id, traces, revision, { xaxis, yaxis, ...rest }) {
  if (traces.some(isRejected)) {
    const marker = { size: 7, symbol: "x-thin", line: { color: colour("quiet"), width: 1.5 } };
    traces.push({ x: [null], y: [null], mode: "markers", name: "rejected", marker });
  }
  const axis = { gridcolor: colour("line"), zeroline: false, automargin: true };
  const layout = {
    margin: { l: 44, r: 8, t: 26, b: 26 },
    paper_bgcolor: "rgba(0,0,0,0)",
    plot_bgcolor: "rgba(0,0,0,0)",
    font: { family: getComputedStyle(document.body).fontFamily, size: 11, color: colour("quiet") },
    showlegend: true,
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal" },
    xaxis: { ...axis, ...xaxis },
    yaxis: { ...axis, ...yaxis },
    // Keeps the viewer's zoom until another device or quantity is chosen.
    uirevision: revision,
    ...rest,
  };
  Plotly.react(id, traces, layout, { displayModeBar: false, responsive: true });
}

// A sensor's readings as dots, and those that the gate rejected as crosses.
function dots(name, index, readings, x, y) {
  const trace = (part, style) => ({ mode: "markers", x: part.map(x), y: part.map(y), legendgroup: name, ...style });
  const cross = { size: 6, symbol: "x-thin", line: { color: paletteAt(index), width: 1.3 } };
  const gated = readings.filter((reading) => reading.outcome === "gated");
  const fused = readings.filter((reading) => reading.outcome !== "gated");
  return [
    trace(fused, { name: label(name), marker: { size: 5, opacity: 0.7, color: paletteAt(index) } }),
    trace(gated, { name: `${label(name)}, rejected`, marker: cross, showlegend: !fused.length }),
  ].filter((each) => each.x.length);
}

const isRejected = (trace) => trace.marker?.symbol === "x-thin";

function shaded(x, y) {
  return { x, y, mode: "none", fill: "toself", fillcolor: colour("band"), hoverinfo: "skip", showlegend: false };
}

function estimateLine(x, y) {
  const mode = x.length < 30 ? "lines+markers" : "lines";
  return { x, y, mode, name: "estimate", line: { color: colour("accent"), width: 2 }, marker: { size: 4 } };
}

const quantile = (values, share) => values.toSorted((a, b) => a - b)[Math.round(share * (values.length - 1))];

// Limits for an axis, so that neither a wild reading nor the wide band of a start flattens the rest.
function frame(traces, axis) {
  const valuesOf = (part) => part.flatMap((trace) => trace[axis]).filter((value) => value !== null);
  const all = valuesOf(traces);
  const trusted = valuesOf(traces.filter((trace) => !isRejected(trace) && !trace.fill));
  const low = Math.min(quantile(all, 0.02), ...trusted);
  const high = Math.max(quantile(all, 0.98), ...trusted);
  const margin = 0.1 * (high - low);
  return margin > 0 ? { autorangeoptions: { clipmin: low - margin, clipmax: high + margin } } : {};
}

// Runs of readings between the places where an angle wraps.
function unbroken(readings, name, period = Infinity) {
  const runs = [];
  readings.forEach((reading, index) => {
    if (!index || Math.abs(reading.state[name] - readings[index - 1].state[name]) > period / 2) runs.push([]);
    runs.at(-1).push(reading);
  });
  return runs;
}

// Plotly lifts its pen at a null.
const joined = (runs, points) => runs.flatMap((run, index) => (index ? [null, ...points(run)] : points(run)));

const readingsOf = (readings, sensor, ...keys) =>
  readings.filter((reading) => reading.sensor === sensor.sensor && keys.every((key) => key in reading.fields));

function drawTrack(device, readings, [across, up], revision) {
  const known = readings.filter((reading) => reading.state[across] != null && reading.state[up] != null);
  const traces = device.sensors.flatMap((sensor, index) => {
    const [x, y] = [across, up].map((name) => sensor.fields.find((field) => field.shows === name)?.field);
    const fixes = x && y ? readingsOf(readings, sensor, x, y) : [];
    return dots(sensor.sensor, index, fixes, (fix) => fix.fields[x], (fix) => fix.fields[y]);
  });
  const [xs, ys] = [across, up].map((name) => known.map((reading) => reading.state[name]));
  traces.push(estimateLine(xs, ys));
  const last = known.at(-1);
  if (last) {
    const turn = Array.from({ length: 49 }, (_, step) => (step * Math.PI) / 24);
    const edge = (name, wave) => turn.map((angle) => last.state[name] + RADIUS_95 * last.std[name] * wave(angle));
    const marker = { size: 8, color: colour("accent"), line: { color: colour("card"), width: 1.5 } };
    traces.push(shaded(edge(across, Math.cos), edge(up, Math.sin)));
    traces.push({ x: xs.slice(-1), y: ys.slice(-1), mode: "markers", name: "now", marker, showlegend: false });
  }
  const ratio = device.geographic && last ? 1 / Math.cos((last.state.lat * Math.PI) / 180) : 1;
  const [xFrame, yFrame] = [across, up].map((name, axis) => ({
    title: { text: name, standoff: 4 },
    ...frame(traces, "xy"[axis]),
  }));
  plot("track", traces, revision, { xaxis: xFrame, yaxis: { ...yFrame, scaleanchor: "x", scaleratio: ratio } });
}

function drawSeries(device, readings, name, revision) {
  const time = clock(readings);
  const known = readings.filter((reading) => reading.state[name] != null);
  const runs = unbroken(known, name, device.periods[name]);
  const edge = (run, sign) => run.map((reading) => reading.state[name] + sign * 2 * reading.std[name]);
  const times = (run) => run.map(time.at);
  const band = shaded(
    joined(runs, (run) => [...times(run), ...times(run).reverse()]),
    joined(runs, (run) => [...edge(run, 1), ...edge(run, -1).reverse()]),
  );
  const traces = known.length ? [band] : [];
  for (const { sensor, field, index } of fieldsOf(device)) {
    if (field.shows === name || fieldName(sensor, field) === name) {
      const own = readingsOf(readings, sensor, field.field);
      traces.push(...dots(sensor.sensor, index, own, time.at, (reading) => reading.fields[field.field]));
    }
  }
  if (known.length) traces.push(estimateLine(joined(runs, times), joined(runs, (run) => edge(run, 0))));
  plot("series", traces, `${revision} ${name}`, { xaxis: time.axis, yaxis: frame(traces, "y") });
}

function drawNis(device, readings, revision) {
  const time = clock(readings);
  const traces = device.sensors.flatMap((sensor, index) => {
    const own = readingsOf(readings, sensor).filter((reading) => reading.nis !== null);
    const freedom = (reading) => sensor.fields.filter((field) => field.field in reading.fields).length || 1;
    return dots(sensor.sensor, index, own, time.at, (reading) => Math.max(reading.nis / freedom(reading), 0.01));
  });
  const ideal = { type: "line", xref: "paper", x0: 0, x1: 1, y0: 1, y1: 1, line: { color: colour("accent"), width: 1.5 } };
  plot("nis", traces, revision, { xaxis: time.axis, yaxis: { type: "log", dtick: 1 }, shapes: [ideal] });
}

function drawAutocorrelation(device, revision) {
  const fields = fieldsOf(device).filter(({ field }) => field.samples > 1);
  // Colours stand for sensors, unless there is only one.
  const alone = fields.every(({ index }) => index === fields[0].index);
  const tint = (index, position) => (alone ? paletteAt(index + position) : paler(paletteAt(index), position));
  const traces = fields.map(({ sensor, field, index }) => ({
    type: "bar",
    name: label(fieldName(sensor, field)),
    x: field.autocorrelation.map((_, lag) => lag + 1),
    y: field.autocorrelation,
    marker: { color: tint(index, sensor.fields.indexOf(field)) },
  }));
  const chance = 1.96 / Math.sqrt(Math.min(...fields.map(({ field }) => field.samples)));
  const reach = Math.min(1, Math.max(0.4, ...traces.flatMap((trace) => trace.y.map((value) => 1.1 * Math.abs(value)))));
  const band = { type: "rect", xref: "paper", x0: 0, x1: 1, y0: -chance, y1: chance, layer: "below" };
  plot("autocorrelation", traces, revision, {
    xaxis: { dtick: 1, tickprefix: "lag ", showtickprefix: "first", showgrid: false },
    yaxis: { range: [-reach, reach] },
    shapes: [{ ...band, fillcolor: colour("band"), line: { width: 0 } }],
    bargap: 0.35,
  });
}

export function drawCharts(device, readings, quantity, revision) {
  const axes = device.geographic ? ["lon", "lat"] : ["x", "y"];
  const card = document.getElementById("track-card");
  const hidden = !axes.every((name) => name in device.timeline.state);
  if (card.hidden !== hidden) Plotly.purge("series");
  card.hidden = hidden;
  if (!hidden) drawTrack(device, readings, axes, revision);
  drawSeries(device, readings, quantity, revision);
  drawNis(device, readings, revision);
  drawAutocorrelation(device, revision);
}
