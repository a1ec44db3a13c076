// A body in three dimensions, seen from the south-south-east and above.
const SVG = "http://www.w3.org/2000/svg";
const [AZIMUTH, ELEVATION] = [0.45, 0.45];
const HALF = [0.62, 0.38, 0.11];
const AXES = [["x", "#d9534f"], ["y", "#1a9e8f"], ["z", "#4a7fe0"]];
const COMPASS = { E: [1, 0, 0], N: [0, 1, 0], W: [-1, 0, 0], S: [0, -1, 0] };

const cross = ([a, b, c], [d, e, f]) => [b * f - c * e, c * d - a * f, a * e - b * d];
const along = (axis, length) => [0, 1, 2].map((index) => (index === axis ? length : 0));

function rotated({ qw, qx, qy, qz }, vector) {
  const once = cross([qx, qy, qz], vector);
  const twice = cross([qx, qy, qz], once);
  return vector.map((item, index) => item + 2 * (qw * once[index] + twice[index]));
}

// East, north and up, to right, down and towards the viewer.
function seen([east, north, up]) {
  const away = north * Math.cos(AZIMUTH) - east * Math.sin(AZIMUTH);
  const right = east * Math.cos(AZIMUTH) + north * Math.sin(AZIMUTH);
  const [sin, cos] = [Math.sin(ELEVATION), Math.cos(ELEVATION)];
  return [100 * right, -100 * (up * cos + away * sin), up * sin - away * cos];
}

function shape(tag, attributes, text = "") {
  const node = document.createElementNS(SVG, tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return node;
}

const path = (points, style) => shape("path", { d: `M${points.map(([x, y]) => `${x} ${y}`).join("L")}Z`, ...style });
const label = (text, [x, y]) => shape("text", { x, y, "text-anchor": "middle", "dominant-baseline": "middle" }, text);

function face(state, axis, side) {
  const corners = [[1, 1], [1, -1], [-1, -1], [-1, 1]].map(([first, second]) => {
    const signs = { [axis]: side, [(axis + 1) % 3]: first, [(axis + 2) % 3]: second };
    return seen(rotated(state, HALF.map((half, index) => half * signs[index])));
  });
  const isVisible = seen(rotated(state, along(axis, side)))[2] > 0;
  return isVisible ? [path(corners, { class: axis === 2 && side > 0 ? "face top" : "face" })] : [];
}

// The axes that point away are drawn first, so that the body hides them.
function axes(state, inFront) {
  return AXES.flatMap(([name, colour], axis) => {
    const at = (length) => seen(rotated(state, along(axis, length)));
    const line = path([at(HALF[axis]), at(0.9)], { class: "line", color: colour });
    return at(1)[2] > 0 === inFront ? [line, label(name, at(1.02))] : [];
  });
}

export function drawAttitude(state) {
  const card = document.getElementById("attitude-card");
  card.hidden = !["qw", "qx", "qy", "qz"].every((name) => name in state);
  if (card.hidden) return;
  const turn = Array.from({ length: 48 }, (_, step) => (step * Math.PI) / 24);
  const view = shape("svg", { viewBox: "-150 -115 300 230", role: "img", "aria-label": "The device's attitude" });
  view.append(
    path(turn.map((angle) => seen([1.2 * Math.cos(angle), 1.2 * Math.sin(angle), 0])), { class: "grid" }),
    ...Object.entries(COMPASS).map(([name, way]) => label(name, seen(way.map((item) => 1.4 * item)))),
    ...axes(state, false),
    ...[0, 1, 2].flatMap((axis) => [1, -1].flatMap((side) => face(state, axis, side))),
    ...axes(state, true),
  );
  document.getElementById("attitude").replaceChildren(view);
}
