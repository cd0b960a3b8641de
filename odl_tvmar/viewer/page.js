const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const { shape, spacing, step } = data;
const MISSING = -32768;
const FULL_COLOUR = data.isHounsfield ? 200 : 400; // In levels, for the change and the uncertainty.
const WINDOWS = data.isHounsfield
  ? { "Soft tissue": [-160, 240], Bone: [-500, 1500], Lung: [-1350, 150], "All values": data.window }
  : { "All values": data.window };

// x runs to the patient's left, y to the front and z to the head. Sides are left, right, top, bottom.
const CUTS = [
  { id: "axial", across: 0, up: 1, through: 2, sides: "RLAP", mirrored: false },
  { id: "coronal", across: 0, up: 2, through: 1, sides: "RLSI", mirrored: false },
  { id: "sagittal", across: 1, up: 2, through: 0, sides: "APSI", mirrored: true },
];
const cursor = shape.map((side) => side >> 1);
const focus = shape.map((side) => side / 2); // Zooming moves towards this point.
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

function fromBase64(text) {
  if (Uint8Array.fromBase64) return Uint8Array.fromBase64(text);
  const letters = atob(text);
  const bytes = new Uint8Array(letters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = letters.charCodeAt(i);
  return bytes;
}

// The inverse of `_packed` in layers.py.
async function unpack(text) {
  if (!text) return null;
  const stream = new Response(fromBase64(text)).body.pipeThrough(new DecompressionStream("deflate"));
  const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
  const levels = new Int16Array(bytes.length / 2);
  for (let i = 0, level = 0; i < levels.length; i++) {
    const folded = bytes[i] | (bytes[i + levels.length] << 8);
    levels[i] = level = (level + ((folded >> 1) ^ -(folded & 1))) | 0;
  }
  return levels;
}

const layers = {};
for (const name of Object.keys(data.slices[0])) {
  layers[name] = await Promise.all(data.slices.map((slice) => unpack(slice[name])));
}
const levelAt = (name, voxel) => layers[name]?.[voxel[2]]?.[voxel[0] + voxel[1] * shape[0]] ?? 0;
const beforeAt = (voxel) => ((levelAt("after", voxel) - levelAt("change", voxel)) << 16) >> 16;

// From a cut's voxel indices to the canvas.
function placement(cut) {
  const { width, height } = byId(cut.id);
  const axes = [cut.across, cut.up];
  const zoom = byId("zoom").valueAsNumber;
  const fit = Math.min(...[width, height].map((side, n) => side / (shape[axes[n]] * spacing[axes[n]])));
  const [x, y] = axes.map((axis) => focus[axis] + (shape[axis] / 2 - focus[axis]) / zoom ** 2);
  const across = fit * zoom * spacing[cut.across] * (cut.mirrored ? -1 : 1);
  return new DOMMatrix().translate(width / 2, height / 2).scale(across, -fit * zoom * spacing[cut.up]).translate(-x, -y);
}

function picture(cut, wipeAt) {
  const [width, height] = [shape[cut.across], shape[cut.up]];
  const [low, high] = WINDOWS[byId("window").value].map((value) => value / step);
  const [showsChange, showsMetal, showsUncertainty] = ["change", "metal", "uncertainty"].map((id) => byId(id).checked);
  const image = new ImageData(width, height);
  const voxel = [...cursor];
  const tint = (at, colour, share) => colour.forEach((c, n) => (image.data[at + n] += (c - image.data[at + n]) * share));
  const strength = (level) => 0.8 * Math.min(Math.abs(level) / FULL_COLOUR, 1);
  for (let j = 0; j < height; j++) {
    for (let i = 0; i < width; i++) {
      voxel[cut.across] = i;
      voxel[cut.up] = j;
      const at = 4 * (i + j * width);
      const isBefore = cut.mirrored ? i + 0.5 > wipeAt : i + 0.5 < wipeAt;
      const level = isBefore ? beforeAt(voxel) : levelAt("after", voxel);
      image.data[at] = image.data[at + 1] = image.data[at + 2] = (255 * (level - low)) / (high - low);
      image.data[at + 3] = 255;
      const change = showsChange && beforeAt(voxel) !== MISSING ? levelAt("change", voxel) : 0;
      if (change) tint(at, change > 0 ? [255, 60, 40] : [40, 120, 255], strength(change));
      if (showsUncertainty) tint(at, [255, 0, 255], strength(levelAt("uncertainty", voxel)));
      if (showsMetal && levelAt("metal", voxel)) tint(at, [255, 190, 0], 0.8);
    }
  }
  const sheet = new OffscreenCanvas(width, height);
  sheet.getContext("2d").putImageData(image, 0, 0);
  return sheet;
}

function draw(cut) {
  const canvas = byId(cut.id);
  const width = (canvas.width = canvas.clientWidth);
  const height = (canvas.height = canvas.clientHeight);
  const pen = canvas.getContext("2d");
  const toCanvas = placement(cut);
  const wipe = layers.change ? byId("wipe").valueAsNumber * width : 0;
  pen.imageSmoothingEnabled = false;
  pen.setTransform(toCanvas);
  pen.drawImage(picture(cut, toCanvas.inverse().transformPoint({ x: wipe }).x), 0, 0);
  pen.resetTransform();

  const { x, y } = toCanvas.transformPoint({ x: cursor[cut.across] + 0.5, y: cursor[cut.up] + 0.5 });
  pen.fillStyle = "#4d8";
  for (const start of [-30, 10]) {
    pen.fillRect(x + start, y, 20, 1);
    pen.fillRect(x, y + start, 1, 20);
  }
  pen.fillStyle = "#6cf";
  pen.font = "bold 15px sans-serif";
  const isDoubted = cut.through === 2 && data.doubted.includes(cursor[2]);
  pen.fillText(`${cut.id} ${cursor[cut.through]}${isDoubted ? ", do not trust" : ""}`, 8, 20);
  pen.textAlign = "center";
  const places = [[12, height / 2], [width - 12, height / 2], [width / 2 + 14, 20], [width / 2 + 14, height - 8]];
  if (data.hasSides) places.forEach((place, n) => pen.fillText(cut.sides[n], ...place));
  if (layers.change) {
    pen.fillRect(wipe, 0, 1, height);
    pen.fillText("before", wipe - 32, height - 30);
    pen.fillText("after", wipe + 26, height - 30);
  }
}
const drawAll = () => CUTS.forEach(draw);

function voxelUnder(cut, event) {
  const { x, y } = placement(cut).inverse().transformPoint({ x: event.offsetX, y: event.offsetY });
  const voxel = [...cursor];
  voxel[cut.across] = clamp(Math.floor(x), 0, shape[cut.across] - 1);
  voxel[cut.up] = clamp(Math.floor(y), 0, shape[cut.up] - 1);
  return voxel;
}

function tell(voxel) {
  const spelt = (level) => (level === MISSING ? "none" : data.isHounsfield ? `${level} HU` : (level * step).toPrecision(4));
  const parts = [`voxel ${voxel.join(" ")}`, `value ${spelt(levelAt("after", voxel))}`];
  if (layers.change) parts.push(`before ${spelt(beforeAt(voxel))}`);
  if (layers.uncertainty) parts.push(`uncertainty ${levelAt("uncertainty", voxel)} HU`);
  if (levelAt("metal", voxel)) parts.push(data.metalName);
  byId("value").textContent = parts.join(", ");
}

function focusOnCursor() {
  cursor.forEach((place, axis) => (focus[axis] = place + 0.5));
}

for (const cut of CUTS) {
  const canvas = byId(cut.id);
  canvas.onpointermove = canvas.onpointerdown = (event) => {
    const voxel = voxelUnder(cut, event);
    tell(voxel);
    if (!event.buttons) return;
    cursor.splice(0, 3, ...voxel);
    drawAll();
  };
  canvas.onwheel = (event) => {
    event.preventDefault();
    const direction = -Math.sign(event.deltaY);
    if (event.ctrlKey) {
      byId("zoom").value *= 1.25 ** direction;
      focusOnCursor();
    } else {
      cursor[cut.through] = clamp(cursor[cut.through] + direction, 0, shape[cut.through] - 1);
    }
    drawAll();
    tell(voxelUnder(cut, event));
  };
}

// Start on the metal of the slice that has most.
const amounts = (layers.metal ?? []).map((mask) => (mask ? mask.reduce((sum, level) => sum + level, 0) : 0));
if (Math.max(...amounts) > 0) {
  const slice = amounts.indexOf(Math.max(...amounts));
  const first = layers.metal[slice].indexOf(1);
  cursor.splice(0, 3, first % shape[0], Math.floor(first / shape[0]), slice);
}

for (const name of Object.keys(WINDOWS)) byId("window").add(new Option(name));
for (const control of document.querySelectorAll("[data-needs]")) control.hidden = !layers[control.dataset.needs];
byId("metalName").textContent = data.metalName;
byId("remark").textContent = data.remark;
byId("doubted").hidden = !data.doubted.length;
byId("doubted").textContent = `Next slice with a warning (${data.doubted.length})`;
byId("doubted").onclick = () => {
  cursor[2] = data.doubted.find((slice) => slice > cursor[2]) ?? data.doubted[0];
  drawAll();
  tell(cursor);
};
byId("zoom").oninput = focusOnCursor;
document.querySelector("header").oninput = window.onresize = drawAll;
drawAll();
tell(cursor);
