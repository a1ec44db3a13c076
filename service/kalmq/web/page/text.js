// Numbers, ages and elements. Whatever came from a device is set as text, never as markup.

// Smaller times are on a device's own clock.
export const OWN_CLOCK_BELOW_S = 1e9;
const MOST_DIGITS = 9;

export const byId = (id) => document.getElementById(id);
export const linkTo = ({ filter, device }) => `#${new URLSearchParams({ filter, device })}`;

export function element(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children);
  return node;
}

export const badge = (kind, text = kind) => element("span", `badge ${kind}`, text.replace("_", " "));

// Changes only what differs, so that focus, selection and a click under way survive an update.
// A child with `data-key` keeps its node wherever it moves.
export function fill(parent, children) {
  const focused = document.activeElement;
  const keyed = new Map([...parent.children].filter((old) => old.dataset.key).map((old) => [old.dataset.key, old]));
  children.forEach((child, index) => {
    const here = parent.children[index];
    const old = child.dataset.key ? keyed.get(child.dataset.key) : here;
    if (!old || old !== here) parent.insertBefore(old ?? child, here ?? null);
    if (old && !old.isEqualNode(child)) mend(old, child);
  });
  while (parent.children.length > children.length) parent.lastElementChild.remove();
  if (focused.isConnected && document.activeElement !== focused) focused.focus({ preventScroll: true });
}

function mend(old, fresh) {
  if (old.tagName !== fresh.tagName) return old.replaceWith(fresh);
  for (const name of old.getAttributeNames()) if (!fresh.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of fresh.attributes) old.setAttribute(name, value);
  const holdsOnlyElements = (node) => node.children.length && node.children.length === node.childNodes.length;
  if (holdsOnlyElements(old) && holdsOnlyElements(fresh)) fill(old, [...fresh.children]);
  else old.replaceChildren(...fresh.childNodes);
}

// The place of the last digit worth showing: the first or second of the uncertainty, within reason.
function decimalsFor(value, std, digits) {
  const decimals = (number, count) => count - 1 - Math.floor(Math.log10(number));
  return Math.max(0, Math.min(std > 0 ? decimals(std, digits) : Infinity, decimals(Math.abs(value) || std || 1, MOST_DIGITS)));
}

// Zeros at the end are kept only where the uncertainty gives them a meaning.
export function rounded(value, std, digits = 2) {
  const decimals = decimalsFor(value, std, digits);
  if (decimals > MOST_DIGITS || Math.abs(value) >= 1e15) return value ? Number(value.toPrecision(3)).toExponential() : "0";
  const text = value.toFixed(decimals).replace(/^-(?=[0.]*$)/, "");
  return std * 10 ** decimals >= 1 ? text : `${Number(text)}`;
}

export const spaced = (unit) => (!unit ? "" : unit === "°" ? unit : `\u00a0${unit}`);

export function duration(seconds) {
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([each]) => seconds >= 2 * each) ?? [1, "s"];
  return `${Math.max(0, Math.floor(seconds / size))}\u00a0${unit}`;
}

export const age = (seconds) => `${duration(seconds)} ago`;

// A reading that was delayed is as old as its stamp says, unless that is on the device's own clock.
export const ageOf = (now, time, lastReceived) => age(now - (time >= OWN_CLOCK_BELOW_S ? time : lastReceived));
