// The counts in the header, and one page of devices.
import { ageOf, badge, byId, element, fill, linkTo, rounded, spaced } from "./text.js";

export const PAGE = 50;
const MOST_VALUES = 4;
const HEADLINES = [["lat", "lon"], ["roll", "pitch", "heading"]];
const WORST_FIRST = ["stuck", "drifting", "noisy", "spiky", "silent", "ok", "learning"];

// Each count is a button that filters the list.
export function showCounts(filters, chosenCondition) {
  const sizes = new Map();
  for (const filter of filters) sizes.set(filter.group, Math.max(sizes.get(filter.group) ?? 0, filter.devices));
  const devices = [...sizes.values()].reduce((sum, size) => sum + size, 0);
  const quantities = filters.reduce((sum, filter) => sum + filter.devices, 0);
  const judged = quantities > devices ? `, ${quantities.toLocaleString()} quantities` : "";
  const buttons = WORST_FIRST.flatMap((condition) => {
    const count = filters.reduce((sum, filter) => sum + filter.conditions[condition], 0);
    const button = element("button", `badge ${condition}`, `${count.toLocaleString()} ${condition}`);
    button.dataset.key = condition;
    button.title = condition === chosenCondition ? "Show all devices" : `Show only what is ${condition}`;
    button.setAttribute("aria-pressed", condition === chosenCondition);
    return count || condition === chosenCondition ? [button] : [];
  });
  const total = element("span", "quiet", `${devices.toLocaleString()} device${devices === 1 ? "" : "s"}${judged}`);
  fill(byId("summary"), [total, ...buttons]);
}

// A link for each value, since the quantities of one device may each have a filter.
function valueLinks(device, filter, isChosen) {
  const headline = HEADLINES.find((set) => set.every((name) => name in device.state));
  const values = (headline ?? Object.keys(device.state).slice(0, MOST_VALUES)).map((name) => [
    name,
    rounded(device.state[name], device.std[name], 1) + spaced(filter.units[name]),
  ]);
  return [...(device.zone ? [["zone", device.zone]] : []), ...values].map(([name, value]) => {
    const link = element("a", "value", element("small", "", name.replaceAll("_", " ")), value);
    link.href = linkTo(device);
    if (isChosen && filter.group !== filter.filter) link.setAttribute("aria-current", "true");
    return link;
  });
}

// The API gives whole devices in their order, so a row moves only when a condition changes.
export function showList({ matches, devices }, { filters, time: now }, chosen, offset) {
  const filterOf = (device) => filters.find((each) => each.filter === device.filter);
  const isChosen = (device) => chosen !== undefined && linkTo(device) === linkTo(chosen);
  const groups = new Map();
  for (const device of devices.filter(filterOf)) {
    const key = JSON.stringify([filterOf(device).group, device.device]);
    groups.set(key, [...(groups.get(key) ?? []), device]);
  }
  const severalGroups = new Set(filters.map((filter) => filter.group)).size > 1;
  const rows = [...groups].map(([key, members]) => {
    const [worst] = members.toSorted((a, b) => WORST_FIRST.indexOf(a.condition) - WORST_FIRST.indexOf(b.condition));
    const name = element("span", "id", element("bdi", "", worst.device));
    if (severalGroups) name.append(" ", element("small", "", filterOf(worst).group));
    const ages = members.map((device) => ageOf(now, device.time, device.last_received));
    const ageAt = (index) => element("small", "age", ages[index]);
    const link = element("a", "name", name, ageAt(0), badge(worst.condition));
    link.href = linkTo(worst);
    link.title = worst.device;
    // The age beside the name is that of the first value, and of all that have none of their own.
    const values = members.flatMap((device, index) => [
      ...valueLinks(device, filterOf(device), isChosen(device)),
      ...(ages[index] === ages[0] ? [] : [ageAt(index)]),
    ]);
    const row = element("li", members.some(isChosen) ? "chosen" : "", link, element("p", "values", ...values));
    row.dataset.key = key;
    return row;
  });
  fill(byId("devices"), rows);
  const [first, last, all] = [offset + 1, Math.min(offset + PAGE, matches), matches].map((n) => n.toLocaleString());
  const none = filters.some((filter) => filter.devices) && !matches ? "No device matches." : "";
  byId("more").textContent = matches > PAGE ? `${first}–${last} of ${all}` : none;
  byId("previous").hidden = byId("next").hidden = matches <= PAGE;
  byId("previous").disabled = !offset;
  byId("next").disabled = offset + PAGE >= matches;
}
