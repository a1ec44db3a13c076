// Polls the API and fills the page. Whatever came from a device is set as text, never as markup.
import { drawAttitude } from "./attitude.js";
import { drawCharts, quantitiesOf } from "./charts.js";

const POLL_MS = 1000;
const MOST_READINGS = 3000;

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
    else if (!old.isEqualNode(child)) mend(old, child);
  });
  while (parent.children.length > children.length) parent.lastElementChild.remove();
}

function mend(old, fresh) {
  const holdsOnlyElements = (node) => node.children.length && node.children.length === node.childNodes.length;
  if (!old.cloneNode().isEqualNode(fresh.cloneNode())) old.replaceWith(fresh);
  else if (holdsOnlyElements(old) && holdsOnlyElements(fresh)) fill(old, [...fresh.children]);
  else old.replaceChildren(...fresh.childNodes);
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
  const sizes = new Map();
  for (const filter of status.filters) {
    sizes.set(filter.group, Math.max(sizes.get(filter.group) ?? 0, filter.devices));
    for (const [verdict, count] of Object.entries(filter.verdicts)) {
      if (count) counts.set(verdict, (counts.get(verdict) ?? 0) + count);
    }
  }
  const devices = [...sizes.values()].reduce((sum, size) => sum + size, 0);
  const verdicts = status.filters.reduce((sum, filter) => sum + filter.devices, 0);
  const judged = verdicts > devices ? `, ${verdicts.toLocaleString()} quantities` : "";
  fill(byId("summary"), [
    element("span", "quiet", `${devices.toLocaleString()} device${devices === 1 ? "" : "s"}${judged}`),
    ...[...counts].map(([verdict, count]) => badge(verdict, `${count.toLocaleString()} ${verdict}`)),
  ]);
  fill(byId("status"), [status.ready ? badge("ok", "ready") : badge("down", "not ready")]);
  showProblem(status.problems.join(" "));
}

// Scores below 1 are chance, and rows that swap places every second are hard to click.
const fault = (device) => (device.score < 1 ? 0 : device.score);
const byName = new Intl.Collator("en", { numeric: true }).compare;
const byHealth = (a, b) => fault(b) - fault(a) || byName(a.filter, b.filter) || byName(a.device, b.device);

const MOST_VALUES = 4;
const HEADLINES = [["lat", "lon"], ["roll", "pitch", "heading"]];
const ownDigits = (std) => Math.max(0, decimalsFor(std) - 1);
const fixed = (value, decimals) => value.toFixed(decimals).replace(/^-(?=[0.]*$)/, "");
const spaced = (unit) => (!unit ? "" : unit === "°" ? unit : `\u00a0${unit}`);

// A link for each value, since the quantities of one device may each have a filter.
function valueLinks(device, filter, isChosen) {
  const names = HEADLINES.find((set) => set.every((name) => name in device.state)) ?? Object.keys(device.state).slice(0, MOST_VALUES);
  return names.map((name) => {
    const value = fixed(device.state[name], ownDigits(device.std[name])) + spaced(filter.units[name]);
    const link = element("a", "value", element("small", "", name.replaceAll("_", " ")), value);
    link.href = linkTo(device);
    if (isChosen && filter.group !== filter.filter) link.setAttribute("aria-current", "true");
    return link;
  });
}

function showList({ matches, devices }, filters, chosen) {
  const filterOf = (device) => filters.find((each) => each.filter === device.filter);
  const isChosen = (device) => chosen !== undefined && linkTo(device) === linkTo(chosen);
  const groups = new Map();
  for (const device of devices.filter(filterOf).toSorted(byHealth)) {
    const key = JSON.stringify([filterOf(device).group, device.device]);
    groups.set(key, [...(groups.get(key) ?? []), device]);
  }
  const severalGroups = new Set(filters.map((filter) => filter.group)).size > 1;
  const rows = [...groups.values()].map(([worst, ...others]) => {
    const members = [worst, ...others].sort((a, b) => filters.indexOf(filterOf(a)) - filters.indexOf(filterOf(b)));
    const name = element("span", "id", element("bdi", "", worst.device));
    if (severalGroups) name.append(" ", element("small", "", filterOf(worst).group));
    const link = element("a", "name", name, badge(worst.verdict));
    link.href = linkTo(fault(worst) ? worst : members[0]);
    link.title = worst.device;
    const values = members.flatMap((device) => valueLinks(device, filterOf(device), isChosen(device)));
    return element("li", members.some(isChosen) ? "chosen" : "", link, element("p", "values", ...values));
  });
  fill(byId("devices"), rows);
  const rest = matches - devices.length;
  const none = byId("search").value && !matches ? "No device matches." : "";
  byId("more").textContent = rest ? `${rest.toLocaleString()} more, all healthier` : none;
}

// As many decimals as give the uncertainty two digits.
const decimalsFor = (std) => (std > 0 ? Math.min(12, Math.max(0, 1 - Math.floor(Math.log10(std)))) : 3);

function withUncertainty({ estimate: { state, std }, geographic, metres_a_degree, units }, name) {
  const value = fixed(state[name], decimalsFor(std[name]));
  const margin = std[name].toFixed(decimalsFor(std[name]));
  if (!geographic || !["lat", "lon"].includes(name)) return `${value} ± ${margin}${spaced(units[name])}`;
  const metres = std[name] * metres_a_degree * (name === "lon" ? Math.cos((state.lat * Math.PI) / 180) : 1);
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
  drawAttitude(device.estimate?.state ?? {});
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
  const [status, list] = await Promise.all([get("status"), get("devices", { search: byId("search").value, limit: 300 })]);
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
  showList(list, status.filters, chosen);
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
