// The chosen device: its estimate, its sensors' conditions, and as a second view how the model fits them.
import { drawAttitude } from "./attitude.js";
import { drawCharts, quantitiesOf } from "./charts.js";
import { age, ageOf, badge, byId, duration, element, fill, linkTo, rounded, spaced } from "./text.js";

const MOST_READINGS = 3000;
const MOST_ZONES = 12;
const shown = { key: null, device: null, readings: [] };

function withUncertainty({ estimate: { state, std }, geographic, metres_a_degree, units }, name) {
  const value = rounded(state[name], std[name]);
  if (!std[name]) return `${value}${spaced(units[name])}`;
  if (!geographic || !["lat", "lon"].includes(name)) return `${value} ± ${rounded(std[name], std[name])}${spaced(units[name])}`;
  const metres = std[name] * metres_a_degree * (name === "lon" ? Math.cos((state.lat * Math.PI) / 180) : 1);
  return `${value}° ± ${rounded(metres, metres)} m`;
}

function words(evidence, advice) {
  const cell = element("td", "", evidence);
  const parts = (advice ?? "").split("`").map((part, index) => (index % 2 ? element("code", "", part) : part));
  if (advice) cell.append(element("p", "advice", ...parts));
  return cell;
}

function conditionRow(sensor, now) {
  const cells = [sensor.sensor, badge(sensor.condition)].map((content) => element("td", "", content));
  return element("tr", "", ...cells, element("td", "number", age(now - sensor.last_received)), words(sensor.finding, sensor.remedy));
}

function fitRow(sensor) {
  const p = sensor.whiteness_p;
  return element(
    "tr",
    "",
    element("td", "", sensor.sensor),
    element("td", "", badge("fit", sensor.verdict)),
    element("td", "number", sensor.nis_mean?.toFixed(2) ?? "–"),
    element("td", "number", p === null ? "–" : p < 0.001 ? "< 0.001" : p.toFixed(3)),
    words(sensor.evidence.replace(`${sensor.finding} `, ""), sensor.advice),
  );
}

function zoneRow([name, { inside, probability, eta, eta_range: [earliest, latest] = [] }]) {
  const range = () => (latest === null ? `${duration(earliest)} or more` : `${duration(earliest)} to ${duration(latest)}`);
  return element(
    "tr",
    "",
    element("td", "", name),
    element("td", "", badge(inside ? "ok" : "learning", { true: "inside", false: "outside", null: "unclear" }[inside])),
    element("td", "number", `${Math.round(100 * probability)}%`),
    element("td", "", eta === null ? "" : `in ${duration(eta)} (${range()})`),
  );
}

// Of many zones, those that the device is in, near or on its way to.
function zoneRows(zones) {
  const all = Object.entries(zones);
  const matters = ([, zone]) => zone.inside || zone.probability > 0 || zone.eta !== null;
  return (all.length > MOST_ZONES ? all.filter(matters) : all).map(zoneRow);
}

// The daemon keeps a bounded history. Older readings stay here while the device is open.
function remember(timeline) {
  const pick = (columns, index) => Object.fromEntries(Object.entries(columns).map(([k, v]) => [k, v[index]]));
  const fresh = timeline.time.map((time, index) => ({
    time,
    sensor: timeline.sensor[index],
    outcome: timeline.outcome[index],
    nis: timeline.nis[index],
    fields: timeline.fields[index],
    state: pick(timeline.state, index),
    std: pick(timeline.std, index),
  }));
  const older = shown.readings.filter((reading) => reading.time < (fresh[0]?.time ?? Infinity));
  shown.readings = [...older, ...fresh].slice(-MOST_READINGS);
}

export function showDevice(device, now) {
  if (shown.key !== linkTo(device)) Object.assign(shown, { key: linkTo(device), readings: [] });
  shown.device = device;
  remember(device.timeline);
  byId("name").textContent = device.device;
  const lastReceived = Math.max(...device.sensors.map((sensor) => sensor.last_received));
  byId("filter").textContent = `in ${device.filter}, ${ageOf(now, device.estimate?.time, lastReceived)}`;
  fill(byId("condition"), [badge(device.condition)]);
  fill(byId("verdict"), [badge("fit", device.verdict)]);
  const estimate = Object.keys(device.estimate?.state ?? {}).map((name) =>
    element("div", "", element("dt", "", name), element("dd", "", withUncertainty(device, name))),
  );
  fill(byId("estimate"), estimate);
  const zones = zoneRows(device.estimate?.zones ?? {});
  byId("zones-card").hidden = !zones.length;
  fill(byId("zones"), zones);
  const learnt = Object.entries(device.learnt).map(([name, value]) => `${name} ${value?.toPrecision(2) ?? "–"}`);
  byId("learnt").textContent = learnt.length ? `Learnt: ${learnt.join(", ")}` : "";
  fill(byId("conditions"), device.sensors.map((sensor) => conditionRow(sensor, now)));
  fill(byId("sensors"), device.sensors.map(fitRow));
  fill(byId("quantity"), quantitiesOf(device).map((name) => new Option(name, name)));
  drawAttitude(device.estimate?.state ?? {});
  draw();
}

export function draw() {
  if (shown.device && !byId("device").hidden) drawCharts(shown.device, shown.readings, byId("quantity").value, shown.key);
}
