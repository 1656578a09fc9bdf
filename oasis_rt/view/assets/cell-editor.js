// Rejecting cells, drawing others, and saving them for --cells. files/_rois/saved.py reads the file.

const DRAWN_COLOUR = "#5ee6ff";
const FEWEST_PIXELS = 4;

/** The pixels whose centres a closed path holds, as a footprint; null if they are too few. */
function footprintWithin(points, [frameHeight, frameWidth], id, level) {
  const span = (axis, size) => {
    const values = points.map((point) => clamp(point[axis], 0, size));
    const first = Math.floor(Math.min(...values));
    return [first, Math.ceil(Math.max(...values)) - first];
  };
  const [[left, width], [top, height]] = [span(0, frameWidth), span(1, frameHeight)];
  const [path, context] = [pathThrough(points), element("canvas").getContext("2d")];
  const holds = (i) =>
    context.isPointInPath(path, left + (i % width) + 0.5, top + Math.floor(i / width) + 0.5);
  const weights = Uint8Array.from({ length: width * height }, (_, i) => 255 * holds(i));
  if (weights.filter(Boolean).length < FEWEST_PIXELS) return null;
  const footprint = { id, top, left, height, width, weights, level };
  return { ...footprint, ...trace(footprint) };
}

function base64Of(bytes) {
  return btoa(Array.from(bytes, (byte) => String.fromCharCode(byte)).join(""));
}

class CellEditor {
  #edits = new Map(); // by plane: {rejected: a set of ids, drawn: cells, nextId}
  #plane = null;
  #found = [];

  constructor(field, choice, nameOfFile) {
    Object.assign(this, { field, choice });
    $("editor").hidden = false;
    const tools = {
      choose: null,
      reject: { click: (id) => this.#reject(id) },
      draw: { stroke: (points) => this.#draw(points), colour: DRAWN_COLOUR },
    };
    const use = (name) => {
      field.tool = tools[name];
      Object.keys(tools).forEach((each) => $(`tool-${each}`).setAttribute("aria-pressed", each === name));
    };
    Object.keys(tools).forEach((name) => ($(`tool-${name}`).onclick = () => use(name)));
    use("choose");
    $("save-cells").onclick = () => this.#save(nameOfFile(this.#plane));
  }

  /** `cells` are all of the plane's, those that have gone included. */
  show(plane, cells) {
    const nextId = cells.reduce((most, cell) => Math.max(most, cell.id), -1) + 1;
    if (!this.#edits.has(plane)) this.#edits.set(plane, { rejected: new Set(), drawn: [], nextId });
    [this.#plane, this.#found] = [plane, cells.filter((cell) => cell.outline)];
    this.#update();
  }

  get drawnIds() {
    return this.#current.drawn.map((cell) => cell.id);
  }

  get #current() {
    return this.#edits.get(this.#plane);
  }

  get #kept() {
    return this.field.cells.filter((cell) => !cell.gone && !cell.rejected);
  }

  /** A second click takes a rejection back. A drawn cell just goes. */
  #reject(id) {
    const edits = this.#current;
    if (this.drawnIds.includes(id)) edits.drawn = edits.drawn.filter((cell) => cell.id !== id);
    else if (!edits.rejected.delete(id)) edits.rejected.add(id);
    this.#update();
    this.choice.set(this.choice.ids.filter((other) => other !== id));
  }

  #draw(points) {
    const [edits, { image, footprints }] = [this.#current, this.#plane];
    const cell = image && footprintWithin(points, image.frameShape, edits.nextId, footprints.level);
    if (!cell) return;
    edits.drawn.push({ ...cell, colour: DRAWN_COLOUR });
    edits.nextId++;
    this.#update();
  }

  #update() {
    const { rejected, drawn } = this.#current;
    const marked = (cell) => (rejected.has(cell.id) ? { ...cell, rejected: true } : cell);
    this.field.cells = [...this.#found.map(marked), ...drawn];
    this.field.draw();
    const kept = this.#kept.length;
    $("edits").textContent = `${count(kept)} kept, ${rejected.size} rejected, ${drawn.length} drawn`;
    $("save-cells").disabled = !kept;
  }

  #save(name) {
    const { image, isLandmark } = this.#plane;
    const rows = ({ weights, height, width }) =>
      pieces(weights, Array(height).fill(width)).map((row) => [...row]);
    const saved = {
      format: "oasis-rt cells",
      version: 1,
      frame_shape: image.frameShape,
      cells: this.#kept.map((cell) => ({ id: cell.id, origin: [cell.top, cell.left], weights: rows(cell) })),
      mean_image: isLandmark ? base64Of(image.levels) : null,
    };
    const href = URL.createObjectURL(new Blob([JSON.stringify(saved)], { type: "application/json" }));
    element("a", { href, download: name }).click();
  }
}
