// Polls the API, and answers the viewer's clicks.
import { draw, showDevice } from "./device.js";
import { PAGE, showCounts, showList } from "./list.js";
import { badge, byId, fill, linkTo } from "./text.js";

const POLL_MS = 1000;
// A large fleet takes long to list. The page then asks less often, and takes this share of the time at most.
const BUSY_SHARE = 0.1;

const view = { condition: null, offset: 0, paused: false, round: 0, timer: null };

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

// A paused page cannot know whether kalmq is still ready.
function showStatus(status) {
  const now = status.ready ? badge("ok", "ready") : badge("down", "not ready");
  const paused = badge("learning", `paused at ${new Date(1000 * status.time).toLocaleTimeString()}`);
  fill(byId("status"), [view.paused ? paused : now]);
  showProblem(status.problems.join(" "));
  byId("unread").hidden = !status.unread.length;
  byId("unread-list").textContent = status.unread.join("\n");
}

function chosenDevice(list) {
  const query = new URLSearchParams(location.hash.slice(1));
  if (query.has("filter") && query.has("device")) return Object.fromEntries(query);
  if (list.devices.length) history.replaceState(null, "", linkTo(list.devices[0]));
  return list.devices[0];
}

async function update(isCurrent) {
  const { condition, offset } = view;
  const wanted = { search: byId("search").value, whole: true, offset, limit: PAGE, ...(condition && { condition }) };
  const [status, list] = await Promise.all([get("status"), get("devices", wanted)]);
  if (isCurrent() && offset && offset >= list.matches) return listFrom(0);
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
  showCounts(status.filters, condition);
  showList(list, status, chosen, offset);
  byId("device").hidden = !device;
  const missing = chosen ? "This device is not known. It may have expired." : "No device has sent a reading yet.";
  byId("empty").textContent = device ? "" : missing;
  if (device) showDevice(device, status.time);
}

async function refresh() {
  clearTimeout(view.timer);
  const [round, began] = [++view.round, performance.now()];
  const isCurrent = () => round === view.round;
  let pause = POLL_MS;
  try {
    await update(isCurrent);
    pause = Math.max(POLL_MS, (performance.now() - began) / BUSY_SHARE);
  } catch (error) {
    if (!isCurrent()) return;
    if (error.status === 401) return askForToken();
    fill(byId("status"), [badge("down", error.status ? "error" : "no answer")]);
    showProblem(error.status ? error.message : `kalmq does not answer (${error.message}). Trying again.`);
  }
  if (isCurrent() && !view.paused && !document.hidden) view.timer = setTimeout(refresh, Math.min(pause, 10 * POLL_MS));
}

function listFrom(offset) {
  view.offset = Math.max(offset, 0);
  byId("devices").scrollTop = 0;
  refresh();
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
byId("summary").addEventListener("click", ({ target }) => {
  if (!target.dataset.key) return;
  view.condition = view.condition === target.dataset.key ? null : target.dataset.key;
  listFrom(0);
});
byId("previous").addEventListener("click", () => listFrom(view.offset - PAGE));
byId("next").addEventListener("click", () => listFrom(view.offset + PAGE));
byId("search").addEventListener("input", () => listFrom(0));
byId("quantity").addEventListener("change", draw);
byId("fit").addEventListener("toggle", draw);
addEventListener("hashchange", refresh);
document.addEventListener("visibilitychange", () => document.hidden || view.paused || refresh());
refresh();
