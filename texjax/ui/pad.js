// A brush over a picture. Gradio supplies element, props, trigger and watch.
const brush = { colour: props.colours[0], size: 12 };
let strokes = [];
let wet = null;

function show() {
  const svg = element.querySelector("svg");
  const height = 1 / props.proportions;
  svg.setAttribute("viewBox", `0 0 1 ${height}`);
  svg.replaceChildren(
    ...[...strokes, ...(wet ? [wet] : [])].map(({ colour, width, points }) => {
      const line = document.createElementNS(svg.namespaceURI, "polyline");
      const places = [points[0], ...points].map(([x, y]) => `${x},${y * height}`);
      line.setAttribute("points", places.join(" "));
      line.setAttribute("stroke", colour);
      line.setAttribute("stroke-width", width);
      return line;
    }),
  );
  for (const swatch of element.querySelectorAll("[data-colour]")) {
    swatch.setAttribute("aria-pressed", swatch.dataset.colour === brush.colour);
  }
  for (const slider of element.querySelectorAll("input")) slider.value = brush.size;
}

function keep(changed) {
  props.value = strokes = changed;
  wet = null;
  show();
  trigger("input");
}

function extend(event) {
  const box = element.querySelector(".sheet").getBoundingClientRect();
  wet.points.push([(event.clientX - box.left) / box.width, (event.clientY - box.top) / box.height]);
  show();
}

element.addEventListener("pointerdown", (event) => {
  if (event.button || !event.target.closest(".brushed")) return;
  element.setPointerCapture(event.pointerId);
  wet = { colour: brush.colour, width: brush.size / 100, points: [] };
  extend(event);
});
element.addEventListener("pointermove", (event) => wet && extend(event));
element.addEventListener("lostpointercapture", () => wet && keep([...strokes, wet]));
element.addEventListener("input", (event) => (brush.size = Number(event.target.value)));
element.addEventListener("click", ({ target: { dataset } }) => {
  if (dataset.does) keep(dataset.does === "undo" ? strokes.slice(0, -1) : []);
  brush.colour = dataset.colour ?? brush.colour;
  show();
});
watch(["value", "picture", "proportions"], () => {
  strokes = JSON.parse(JSON.stringify(props.value ?? []));
  show();
});
show();
