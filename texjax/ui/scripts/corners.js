// Four handles on a photo, with a grid in the perspective that they give.
const WHOLE = [[0, 0], [1, 0], [1, 1], [0, 1]];
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const NUDGE = 0.002;
const LEAST_SINE = 0.1; // of any corner's angle
const LEAST_SIDE = 0.02;
let corners = WHOLE;
let held = null;

const cross = ([ax, ay], [bx, by]) => ax * by - ay * bx;
const minus = ([ax, ay], [bx, by]) => [ax - bx, ay - by];

// The homography from the unit square to the corners (Heckbert, 1989).
function project([u, v]) {
  const [a, b, c, d] = corners;
  const skew = minus(minus(a, b), minus(d, c));
  const area = cross(minus(b, c), minus(d, c));
  const g = cross(skew, minus(d, c)) / area;
  const h = cross(minus(b, c), skew) / area;
  const along = (k) => (1 - u - v) * a[k] + u * (1 + g) * b[k] + v * (1 + h) * d[k];
  return [0, 1].map((k) => along(k) / (1 + g * u + h * v));
}

function isConvex(points) {
  const inPixels = points.map(([x, y]) => [x * props.proportions, y]);
  const sides = inPixels.map((point, n) => minus(inPixels[(n + 1) % 4], point));
  return sides.every((side, n) => {
    const [next, length] = [sides[(n + 1) % 4], Math.hypot(...side)];
    const shortest = LEAST_SIDE * Math.min(props.proportions, 1);
    return length > shortest && cross(side, next) > LEAST_SINE * length * Math.hypot(...next);
  });
}

function show() {
  const path = (points) => `M${points.join("L")}Z`;
  const lines = [0, 0.25, 0.5, 0.75, 1].flatMap((t) => [[[t, 0], [t, 1]], [[0, t], [1, t]]]);
  const grid = corners === WHOLE ? [] : lines.map((line) => path(line.map(project)));
  element.querySelector(".outside").setAttribute("d", path(WHOLE) + path(corners));
  element.querySelector(".grid").setAttribute("d", grid.join(""));
  element.querySelectorAll("[data-corner]").forEach((handle, n) => {
    [handle.style.left, handle.style.top] = corners[n].map((share) => `${100 * share}%`);
  });
  element.querySelector("[data-does=reset]").disabled = corners === WHOLE;
}

function move(number, place) {
  const moved = corners.with(number, place.map((share) => Math.min(Math.max(share, 0), 1)));
  if (isConvex(moved)) corners = moved;
  show();
}

function send() {
  held = null;
  props.value = corners === WHOLE ? [] : corners;
  show();
}

function receive() {
  corners = props.value?.length ? JSON.parse(JSON.stringify(props.value)) : WHOLE;
  show();
}

function placeOf(event) {
  const box = element.querySelector(".sheet").getBoundingClientRect();
  return [(event.clientX - box.left) / box.width, (event.clientY - box.top) / box.height];
}

element.addEventListener("pointerdown", (event) => {
  const number = event.target.dataset.corner;
  if (event.button || !number) return;
  event.target.setPointerCapture(event.pointerId);
  held = { number, offset: minus(placeOf(event), corners[number]) };
});
element.addEventListener("pointermove", (event) => {
  if (held) move(held.number, minus(placeOf(event), held.offset));
});
element.addEventListener("lostpointercapture", () => held && send());
element.addEventListener("keydown", (event) => {
  const [number, step] = [event.target.dataset.corner, ARROWS[event.key]];
  if (!number || !step) return;
  event.preventDefault();
  move(number, corners[number].map((share, k) => share + NUDGE * step[k]));
  send();
});
element.addEventListener("click", ({ target }) => {
  if (target.dataset.does !== "reset") return;
  corners = WHOLE;
  send();
});
watch(["value", "picture", "proportions"], receive);
receive();
