// Polls the API and fills the page. Whatever came from a device is set as text, never as markup.
import { drawCharts, quantitiesOf } from "./charts.js";

const POLL_MS = 1000;
const MOST_READINGS = 3000;
const METRES_PER_DEGREE = 111200;

const byId = (id) => document.getElementById(id);
const view = { key: null, device: null, readings: [], paused: false, round: 0, timer: null };

function element(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children);
  return node;
}

const badge = (verdict, text = verdict) => element("span", `badge ${verdict}`, text.replace("_", " "));
const linkTo = ({ filter, device }) => `#${new URLSearchParams({ filter, device })}`;

// Leaves unchanged children alone, so that focus, selection and a click under way survive an update.
function fill(parent, children) {
  children.forEach((child, index) => {
    const old = parent.children[index];
    if (!old) parent.append(child);
    else if (!old.isEqualNode(child)) old.replaceWith(child);
  });
  while (parent.children.length > children.length) parent.lastElementChild.remove();
}

async function get(route, query = {}) {
  const token = sessionStorage.getItem("token");
  const response = await fetch(`api/${route}?${new URLSearchParams(query)}`, {
    headers: token ? { Authorization: `Bearer ${token}` } : {},
    signal: AbortSignal.timeout(15000),
  });
  if (response.ok) return response.json();
  const body = await response.json().catch(() => ({}));
  throw Object.assign(new Error(body.error ?? response.statusText), { status: response.status });
}

function showProblem(text) {
  byId("problem").textContent = text;
  byId("problem").hidden = !text;
}

function showStatus(status) {
  const counts = new Map();
  let devices = 0;
  for (const filter of status.filters) {
    devices += filter.devices;
    for (const [verdict, count] of Object.entries(filter.verdicts)) {
      if (count) counts.set(verdict, (counts.get(verdict) ?? 0) + count);
    }
  }
  fill(byId("summary"), [
    element("span", "quiet", `${devices.toLocaleString()} device${devices === 1 ? "" : "s"}`),
    ...[...counts].map(([verdict, count]) => badge(verdict, `${count.toLocaleString()} ${verdict}`)),
  ]);
  fill(byId("status"), [status.ready ? badge("ok", "ready") : badge("down", "not ready")]);
  showProblem(status.problems.join(" "));
}

// Scores below 1 are chance, and rows that swap places every second are hard to click.
const fault = (device) => (device.score < 1 ? 0 : device.score);
const byName = new Intl.Collator("en", { numeric: true }).compare;
const byHealth = (a, b) => fault(b) - fault(a) || byName(a.filter, b.filter) || byName(a.device, b.device);

function showList({ matches, devices }, severalFilters, chosen) {
  const rows = devices.toSorted(byHealth).map((device) => {
    const name = element("span", "id", element("bdi", "", device.device));
    if (severalFilters) name.append(element("small", "", device.filter));
    const link = element("a", "", name, badge(device.verdict));
    link.href = linkTo(device);
    link.title = device.device;
    if (chosen && linkTo(device) === linkTo(chosen)) link.setAttribute("aria-current", "true");
    return element("li", "", link);
  });
  fill(byId("devices"), rows);
  const rest = matches - devices.length;
  const none = byId("search").value && !matches ? "No device matches." : "";
  byId("more").textContent = rest ? `${rest.toLocaleString()} more, all healthier` : none;
}

// As many decimals as give the uncertainty two digits.
const decimalsFor = (std) => (std > 0 ? Math.min(12, Math.max(0, 1 - Math.floor(Math.log10(std)))) : 3);

function withUncertainty({ estimate: { state, std }, geographic }, name) {
  const value = state[name].toFixed(decimalsFor(std[name]));
  if (!geographic || !["lat", "lon"].includes(name)) return `${value} ± ${std[name].toFixed(decimalsFor(std[name]))}`;
  const metres = std[name] * METRES_PER_DEGREE * (name === "lon" ? Math.cos((state.lat * Math.PI) / 180) : 1);
  return `${value}° ± ${metres.toFixed(decimalsFor(metres))} m`;
}

function sensorRow(sensor) {
  const words = element("td", "", sensor.evidence);
  if (sensor.advice) {
    const parts = sensor.advice.split("`").map((part, index) => (index % 2 ? element("code", "", part) : part));
    words.append(element("p", "advice", ...parts));
  }
  const p = sensor.whiteness_p;
  return element(
    "tr",
    "",
    element("td", "", sensor.sensor),
    element("td", "", badge(sensor.verdict)),
    element("td", "number", sensor.nis_mean?.toFixed(2) ?? "–"),
    element("td", "number", p === null ? "–" : p < 0.001 ? "< 0.001" : p.toFixed(3)),
    words,
  );
}

// The daemon keeps only the readings inside `lateness`. Older ones stay here while the device is open.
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
  const older = view.readings.filter((reading) => reading.time < (fresh[0]?.time ?? Infinity));
  view.readings = [...older, ...fresh].slice(-MOST_READINGS);
}

function showDevice(device) {
  if (view.key !== linkTo(device)) Object.assign(view, { key: linkTo(device), readings: [] });
  view.device = device;
  remember(device.timeline);
  byId("name").textContent = device.device;
  byId("filter").textContent = `in ${device.filter}`;
  fill(byId("verdict"), [badge(device.verdict)]);
  const estimate = Object.keys(device.estimate?.state ?? {}).map((name) =>
    element("div", "", element("dt", "", name), element("dd", "", withUncertainty(device, name))),
  );
  fill(byId("estimate"), estimate);
  const learnt = Object.entries(device.learnt).map(([name, value]) => `${name} ${value?.toPrecision(2) ?? "–"}`);
  byId("learnt").textContent = learnt.length ? `Learnt: ${learnt.join(", ")}` : "";
  fill(byId("sensors"), device.sensors.map(sensorRow));
  fill(byId("quantity"), quantitiesOf(device).map((name) => new Option(name, name)));
  draw();
}

function draw() {
  if (view.device && !byId("device").hidden) drawCharts(view.device, view.readings, byId("quantity").value, view.key);
}

function chosenDevice(list) {
  const query = new URLSearchParams(location.hash.slice(1));
  if (query.has("filter") && query.has("device")) return Object.fromEntries(query);
  if (list.devices.length) history.replaceState(null, "", linkTo(list.devices[0]));
  return list.devices[0];
}

async function update(isCurrent) {
  const [status, list] = await Promise.all([get("status"), get("devices", { search: byId("search").value })]);
  const chosen = chosenDevice(list);
  let device = null;
  try {
    if (chosen) device = await get("device", { filter: chosen.filter, device: chosen.device });
  } catch (error) {
    if (error.status !== 404) throw error;
  }
  if (!isCurrent()) return;
  byId("login").hidden = true;
  byId("content").hidden = false;
  showStatus(status);
  showList(list, status.filters.length > 1, chosen);
  byId("device").hidden = !device;
  const missing = chosen ? "This device is not known. It may have expired." : "No device has sent a reading yet.";
  byId("empty").textContent = device ? "" : missing;
  if (device) showDevice(device);
}

async function refresh() {
  clearTimeout(view.timer);
  const round = ++view.round;
  const isCurrent = () => round === view.round;
  try {
    await update(isCurrent);
  } catch (error) {
    if (!isCurrent()) return;
    if (error.status === 401) return askForToken();
    fill(byId("status"), [badge("down", error.status ? "error" : "no answer")]);
    showProblem(error.status ? error.message : `kalmq does not answer (${error.message}). Trying again.`);
  }
  if (isCurrent() && !view.paused && !document.hidden) view.timer = setTimeout(refresh, POLL_MS);
}

function askForToken() {
  showProblem(sessionStorage.getItem("token") ? "That token is wrong." : "");
  sessionStorage.removeItem("token");
  byId("content").hidden = true;
  byId("login").hidden = false;
  byId("token").focus();
}

byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  // A header holds bytes, so other characters go as UTF-8.
  sessionStorage.setItem("token", String.fromCharCode(...new TextEncoder().encode(byId("token").value.trim())));
  byId("token").value = "";
  refresh();
});
byId("pause").addEventListener("click", () => {
  view.paused = !view.paused;
  byId("pause").textContent = view.paused ? "Resume" : "Pause";
  byId("pause").setAttribute("aria-pressed", view.paused);
  refresh();
});
byId("search").addEventListener("input", refresh);
byId("quantity").addEventListener("change", draw);
addEventListener("hashchange", refresh);
document.addEventListener("visibilitychange", () => document.hidden || view.paused || refresh());
refresh();
