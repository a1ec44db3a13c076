// One device's four charts.
import { plot } from "./plot.js";
import { OWN_CLOCK_BELOW_S, spaced } from "./text.js";

const PALETTE = ["#e08a1e", "#1a9e8f", "#9467d8", "#d6609b", "#7d9a26", "#8c6d57"];
const [ACCENT, BAND] = ["var(--accent)", "var(--band)"];
// 95% of a two-dimensional Gaussian lies within this many standard deviations.
const RADIUS_95 = 2.448;

const paletteAt = (index) => PALETTE[index % PALETTE.length];
const paler = (hex, steps) => hex + Math.round(255 / (1 + 0.7 * steps)).toString(16).padStart(2, "0");
const fieldName = (sensor, field) => `${sensor.sensor}: ${field.field}`;

function fieldsOf(device) {
  return device.sensors.flatMap((sensor, index) => sensor.fields.map((field) => ({ sensor, field, index })));
}

// The states and outputs, then the fields that can be drawn beside none of them.
export function quantitiesOf(device) {
  const indirect = fieldsOf(device).filter(({ field }) => !field.shows);
  const names = Object.keys(device.timeline.state);
  const first = "qw" in device.timeline.state ? ["roll", "pitch", "heading"].filter((name) => names.includes(name)) : [];
  return [...new Set([...first, ...names]), ...indirect.map(({ sensor, field }) => fieldName(sensor, field))];
}

const timeOf = (reading) => reading.time;
const timeAxis = (readings) => ((readings.at(-1)?.time ?? 0) < OWN_CLOCK_BELOW_S ? { suffix: " s" } : { dates: true });

// A sensor's readings as dots, and those that the gate rejected as crosses.
function dots(name, index, readings, x, y) {
  const trace = (kind, name, part) => ({ kind, name, x: part.map(x), y: part.map(y), colour: paletteAt(index) });
  return [
    trace("dots", name, readings.filter((reading) => reading.outcome !== "gated")),
    trace("crosses", "rejected", readings.filter((reading) => reading.outcome === "gated")),
  ].filter((each) => each.x.length);
}

const shaded = (x, y) => ({ kind: "area", x, y, colour: BAND });
const estimateLine = (x, y) => ({ kind: "line", name: "estimate", x, y, colour: ACCENT });

const border = (name, x, y, index) => ({ kind: "border", name, x, y, colour: paletteAt(PALETTE.length - 1 - (index % PALETTE.length)) });

// Only a zone that the device is inside widens the view.
function areas(device) {
  return device.areas.map(({ zone, outline }, index) => {
    const [x, y] = [0, 1].map((axis) => [...outline, outline[0]].map((corner) => corner[axis]));
    return { ...border(zone, x, y, index), aside: !device.estimate?.zones[zone].inside };
  });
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

const joined = (runs, points) => runs.flatMap((run, index) => (index ? [null, ...points(run)] : points(run)));

const readingsOf = (readings, sensor, ...keys) =>
  readings.filter((reading) => reading.sensor === sensor.sensor && keys.every((key) => key in reading.fields));

function drawTrack(device, readings, [across, up], subject) {
  const known = readings.filter((reading) => reading.state[across] != null && reading.state[up] != null);
  const traces = device.sensors.flatMap((sensor, index) => {
    const [x, y] = [across, up].map((name) => sensor.fields.find((field) => field.shows === name)?.field);
    const fixes = x && y ? readingsOf(readings, sensor, x, y) : [];
    return dots(sensor.sensor, index, fixes, (fix) => fix.fields[x], (fix) => fix.fields[y]);
  });
  const [xs, ys] = [across, up].map((name) => known.map((reading) => reading.state[name]));
  traces.push(estimateLine(xs, ys), ...areas(device));
  const last = known.at(-1);
  if (last) {
    const turn = Array.from({ length: 49 }, (_, step) => (step * Math.PI) / 24);
    const edge = (name, wave) => turn.map((angle) => last.state[name] + RADIUS_95 * last.std[name] * wave(angle));
    traces.push(shaded(edge(across, Math.cos), edge(up, Math.sin)));
    traces.push({ kind: "dots", x: xs.slice(-1), y: ys.slice(-1), colour: ACCENT });
  }
  const aspect = device.geographic && last ? 1 / Math.cos((last.state.lat * Math.PI) / 180) : 1;
  const ruler = device.geographic ? { each: device.metres_a_degree, unit: "m" } : { each: 1, unit: device.units[up] };
  const [x, y] = [across, up].map((name) => ({ robust: true, suffix: spaced(device.units[name]) }));
  plot("track", traces, { subject, title: `${up} over ${across}`, x, y, aspect, ruler });
}

function drawSeries(device, readings, name, subject) {
  const known = readings.filter((reading) => reading.state[name] != null);
  const runs = unbroken(known, name, device.periods[name]);
  const edge = (run, sign) => run.map((reading) => reading.state[name] + sign * 2 * reading.std[name]);
  const times = (run) => run.map(timeOf);
  const band = shaded(
    joined(runs, (run) => [...times(run), ...times(run).reverse()]),
    joined(runs, (run) => [...edge(run, 1), ...edge(run, -1).reverse()]),
  );
  const traces = known.length ? [band] : [];
  for (const { sensor, field, index } of fieldsOf(device)) {
    if (field.shows === name || fieldName(sensor, field) === name) {
      const own = readingsOf(readings, sensor, field.field);
      traces.push(...dots(sensor.sensor, index, own, timeOf, (reading) => reading.fields[field.field]));
    }
  }
  if (known.length) traces.push(estimateLine(joined(runs, times), joined(runs, (run) => edge(run, 0))));
  for (const [index, limit] of device.limits.entries()) {
    if (known.length && limit.name === name) traces.push(border(limit.zone, times([known[0], known.at(-1)]), [limit.value, limit.value], index));
  }
  const unit = device.units[name] ?? fieldsOf(device).find(({ sensor, field }) => fieldName(sensor, field) === name)?.field.unit;
  const axes = { x: timeAxis(readings), y: { suffix: spaced(unit) } };
  plot("series", traces, { subject: `${subject} ${name}`, title: `${name} over time`, ...axes });
}

function drawNis(device, readings, subject) {
  const traces = device.sensors.flatMap((sensor, index) => {
    const own = readingsOf(readings, sensor).filter((reading) => reading.nis !== null);
    const freedom = (reading) => sensor.fields.filter((field) => field.field in reading.fields).length || 1;
    return dots(sensor.sensor, index, own, timeOf, (reading) => Math.max(reading.nis / freedom(reading), 0.01));
  });
  if (readings.length) traces.push({ kind: "line", x: [readings[0], readings.at(-1)].map(timeOf), y: [1, 1], colour: ACCENT });
  plot("nis", traces, { subject, title: "NIS over time", x: timeAxis(readings), y: { log: true } });
}

function drawAutocorrelation(device, subject) {
  const fields = fieldsOf(device).filter(({ field }) => field.samples > 1);
  // Colours stand for sensors, unless there is only one.
  const alone = fields.every(({ index }) => index === fields[0].index);
  const tint = (index, position) => (alone ? paletteAt(index + position) : paler(paletteAt(index), position));
  const traces = fields.map(({ sensor, field, index }) => ({
    kind: "bars",
    name: fieldName(sensor, field),
    x: field.autocorrelation.map((_, lag) => lag + 1),
    y: field.autocorrelation,
    colour: tint(index, sensor.fields.indexOf(field)),
  }));
  const chance = 1.96 / Math.sqrt(Math.min(...fields.map(({ field }) => field.samples)));
  const reach = Math.min(1, Math.max(0.4, ...traces.flatMap((trace) => trace.y.map((value) => 1.1 * Math.abs(value)))));
  const band = shaded([0, 11, 11, 0], [chance, chance, -chance, -chance]);
  const axes = { x: { range: [0.5, 10.5], step: 1 }, y: { range: [-reach, reach] } };
  plot("autocorrelation", [band, ...traces], { subject, title: "Autocorrelation by lag", ...axes });
}

export function drawCharts(device, readings, quantity, subject) {
  const axes = device.geographic ? ["lon", "lat"] : ["x", "y"];
  const card = document.getElementById("track-card");
  card.hidden = !axes.every((name) => name in device.timeline.state);
  if (!card.hidden) drawTrack(device, readings, axes, subject);
  drawSeries(device, readings, quantity, subject);
  if (!document.getElementById("fit").open) return;
  drawNis(device, readings, subject);
  drawAutocorrelation(device, subject);
}
