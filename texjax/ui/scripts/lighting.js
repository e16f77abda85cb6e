// Shades a result's canvas by Blinn-Phong, under a light that circles or follows the pointer.
// It needs no GPU. The surface's red and green are the normal's x and y, and its blue is roughness.
const FRAME = 40; // milliseconds, at least
const TURN = 8000;
const HEIGHT = 0.35; // of the light, as a share of the longer side
const AMBIENT = 0.06;
const GAMMA = 2.2;
const toLinear = Float32Array.from({ length: 256 }, (_, n) => (n / 255) ** GAMMA);
const toScreen = Uint8Array.from({ length: 4096 }, (_, n) => 255 * (n / 4095) ** (1 / GAMMA));
const toExponent = Float32Array.from({ length: 256 }, (_, n) => 2 / Math.max(n / 255, 0.2) ** 4);
const stillness = matchMedia("(prefers-reduced-motion: reduce)");
let pointer = null;

async function pixelsOf(address) {
  const image = Object.assign(new Image(), { src: address });
  await image.decode();
  const context = new OffscreenCanvas(image.width, image.height).getContext("2d");
  context.drawImage(image, 0, 0);
  return context.getImageData(0, 0, image.width, image.height).data;
}

function shade({ width, height, data }, colour, surface, [lightX, lightY]) {
  const lightZ = HEIGHT * Math.max(width, height);
  for (let y = 0, at = 0; y < height; y++) {
    for (let x = 0; x < width; x++, at += 4) {
      const nx = surface[at] / 127.5 - 1;
      const ny = surface[at + 1] / 127.5 - 1;
      const nz = Math.sqrt(Math.max(1 - nx * nx - ny * ny, 0));
      const dx = lightX * width - x;
      const dy = lightY * height - y;
      const distance = Math.sqrt(dx * dx + dy * dy + lightZ * lightZ);
      const facing = (nx * dx + ny * dy + nz * lightZ) / distance;
      const diffuse = 1.4 * Math.max(facing, 0);
      const halfway = Math.min((facing + nz) / Math.sqrt(2 + (2 * lightZ) / distance), 1);
      const exponent = toExponent[surface[at + 2]];
      const gleam = diffuse * 0.005 * (exponent + 2) * Math.exp(exponent * (halfway - 1));
      for (let k = at; k < at + 3; k++) {
        const light = toLinear[colour[k]] * (AMBIENT + diffuse) + gleam;
        data[k] = toScreen[Math.min(4095 * light, 4095) | 0];
      }
      data[at + 3] = colour[at + 3];
    }
  }
}

function circling() {
  const angle = stillness.matches ? -2.4 : (2 * Math.PI * performance.now()) / TURN;
  return [0.5 + 0.4 * Math.cos(angle), 0.5 + 0.4 * Math.sin(angle)];
}

function isInView(canvas) {
  const box = canvas.getBoundingClientRect();
  return box.width && box.bottom > 0 && box.top < innerHeight;
}

// It runs until another result takes the canvas's place, and rests while the light does.
async function animate() {
  const canvas = element.querySelector("canvas");
  if (!canvas) return;
  const { colour, surface } = canvas.dataset;
  const pixels = await Promise.all([colour, surface].map(pixelsOf));
  const frame = new ImageData(canvas.width, canvas.height);
  let shown = "";
  while (canvas.isConnected && canvas.dataset.surface === surface) {
    const light = pointer ?? circling();
    if (isInView(canvas) && String(light) !== shown) {
      shade(frame, ...pixels, light);
      canvas.getContext("2d").putImageData(frame, 0, 0);
      shown = String(light);
    }
    await new Promise((resolve) => setTimeout(() => requestAnimationFrame(resolve), FRAME));
  }
}

element.addEventListener("pointermove", ({ target, offsetX, offsetY }) => {
  const over = target.matches("canvas");
  pointer = over ? [offsetX / target.clientWidth, offsetY / target.clientHeight] : null;
});
element.addEventListener("pointerleave", () => (pointer = null));
watch("value", animate);
