// A brush over a picture, with layers. Undo takes back a stroke, a Clear, or the clearing that
// comes with another photo.
// Its first colour is not a prop, as Gradio drops those if a pad is updated before it is shown.
const brush = { colour: element.querySelector("[data-first]").dataset.first, size: 12 };
let strokes = [];
let history = [];
let wet = null;

function draw(svg, some) {
  const height = 1 / props.proportions;
  svg.setAttribute("viewBox", `0 0 1 ${height}`);
  svg.replaceChildren(
    ...some.map(({ colour, width, points }) => {
      const line = document.createElementNS(svg.namespaceURI, "polyline");
      const places = [points[0], ...points].map(([x, y]) => `${x},${y * height}`);
      line.setAttribute("points", places.join(" "));
      line.setAttribute("stroke", colour);
      line.setAttribute("stroke-width", width);
      return line;
    }),
  );
}

const onThisLayer = () => strokes.filter(({ layer }) => layer === props.layer);
const onOtherLayers = () => strokes.filter(({ layer }) => layer !== props.layer);

function show() {
  draw(element.querySelector(".layer"), [...onThisLayer(), ...(wet ? [wet] : [])]);
  draw(element.querySelector(".other-layers"), onOtherLayers());
  for (const swatch of element.querySelectorAll("[data-colour]")) {
    swatch.setAttribute("aria-pressed", swatch.dataset.colour === brush.colour);
  }
  element.querySelector("input").value = brush.size;
  element.querySelector("[data-does=undo]").disabled = !history.length;
  element.querySelector("[data-does=clear]").disabled = !onThisLayer().length;
}

function send(changed) {
  props.value = strokes = changed;
  wet = null;
  show();
  trigger("input");
}

function change(changed) {
  history.push(strokes);
  send(changed);
}

function extend(event) {
  const box = element.querySelector(".sheet").getBoundingClientRect();
  wet.points.push([(event.clientX - box.left) / box.width, (event.clientY - box.top) / box.height]);
  show();
}

function dry() {
  wet = null;
  show();
}

function receive() {
  const given = JSON.stringify(props.value || []);
  if (given !== JSON.stringify(strokes)) {
    history = props.layer ? [] : [...history, strokes]; // Each generator keeps its own layers.
    strokes = JSON.parse(given);
  }
  show();
}

element.addEventListener("pointerdown", (event) => {
  if (!event.isPrimary) return dry(); // A second finger means a pinch.
  if (event.button || !event.target.closest(".sheet")) return;
  element.setPointerCapture(event.pointerId);
  wet = { colour: brush.colour, width: brush.size / 100, points: [], layer: props.layer };
  extend(event);
});
element.addEventListener("pointercancel", dry);
element.addEventListener("pointermove", (event) => wet && extend(event));
element.addEventListener("lostpointercapture", () => wet && change([...strokes, wet]));
element.addEventListener("input", (event) => (brush.size = Number(event.target.value)));
element.addEventListener("click", ({ target: { dataset } }) => {
  if (dataset.does === "undo") send(history.pop());
  if (dataset.does === "clear") change(onOtherLayers());
  brush.colour = dataset.colour ?? brush.colour;
  show();
});
watch(["value", "picture", "proportions", "layer"], receive);
receive();
