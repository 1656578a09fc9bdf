// The field of view: an image, with the outlines and ids of its cells.

const MOST_LABELS = 300; // with more cells than this in view, only the chosen ones show their id
const OUTLINE_COLOUR = "#ffe9a8";
const REJECTED_COLOUR = "#ff4d5e";
const GLOW_COLOUR = "#50ff70";

/** Packed footprints as objects, with their outlines in the frame's pixels. */
function readFootprints({ ids, boxes, weights, level }) {
  const box = pieces(boxes, ids.map(() => 4));
  const pixels = pieces(weights, box.map(([, , height, width]) => height * width));
  return ids.map((id, i) => {
    const [top, left, height, width] = box[i];
    const footprint = { id, top, left, height, width, weights: pixels[i], level };
    return { ...footprint, ...trace(footprint) };
  });
}

function weightAt({ top, left, height, width, weights }, x, y) {
  const inside = x >= left && x < left + width && y >= top && y < top + height;
  return inside ? weights[(y - top) * width + x - left] : 0;
}

const CORNERS = [[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]];

/** Marching squares between the centres of pixels: the outline, its centroid, and boxes around it. */
function trace(cell) {
  const [outline, edges] = [new Path2D(), []];
  let [area, sumX, sumY] = [0, 0, 0];
  for (let y = cell.top - 1; y < cell.top + cell.height; y++) {
    for (let x = cell.left - 1; x < cell.left + cell.width; x++) {
      let before = weightAt(cell, x, y) - cell.level;
      if (before > 0) [area, sumX, sumY] = [area + 1, sumX + x, sumY + y];
      for (let side = 0, start = null; side < 4; side++) {
        const [from, to] = [CORNERS[side], CORNERS[side + 1]];
        const after = weightAt(cell, x + to[0], y + to[1]) - cell.level;
        if (before > 0 !== after > 0) {
          const along = (axis) => from[axis] + (before / (before - after)) * (to[axis] - from[axis]) + 0.5;
          const point = [x + along(0), y + along(1)];
          outline[start ? "lineTo" : "moveTo"](...point);
          if (start) edges.push(boxAround([start, point]));
          start = start ? null : point;
        }
        before = after;
      }
    }
  }
  const bounds = boxAround(edges.flatMap((edge) => [edge.slice(0, 2), edge.slice(2)]));
  return { outline, edges, bounds, x: sumX / area, y: sumY / area };
}

function boxAround(points) {
  const corner = (pick, start) =>
    [0, 1].map((axis) => points.reduce((best, point) => pick(best, point[axis]), start));
  return [...corner(Math.min, Infinity), ...corner(Math.max, -Infinity)];
}

function pathThrough(points) {
  const path = new Path2D();
  points.forEach((point) => path.lineTo(...point));
  path.closePath();
  return path;
}

/** Where an image's frame lies on a canvas: its box, and the size of one pixel `across` and `down`. */
function viewOf({ frameShape: [rows, columns], pixel }, size, zoom = 1, centre = [0.5, 0.5]) {
  const down = zoom * Math.min(size.width / (columns * pixel.aspect), size.height / rows);
  const across = down * pixel.aspect;
  const [width, height] = [columns * across, rows * down];
  const [left, top] = [size.width / 2 - centre[0] * width, size.height / 2 - centre[1] * height];
  return { across, down, left, top, width, height };
}

const placeOf = ({ x, y }, view) => [view.left + (x + 0.5) * view.across, view.top + (y + 0.5) * view.down];

/** The line is equally thick all round, even if pixels are not square. */
function strokeOutline(context, { outline }, { left, top, across, down }, colour, lineWidth) {
  const path = new Path2D();
  path.addPath(outline, { a: across, d: down, e: left, f: top });
  Object.assign(context, { strokeStyle: colour, lineWidth, lineCap: "round" });
  context.stroke(path);
}

/** As the ellipse that its outline spans, times `size`. */
function fillFootprint(context, cell, view, colour, size = 1) {
  const [left, top, right, bottom] = cell.bounds;
  const radii = [((right - left) * view.across * size) / 2, ((bottom - top) * view.down * size) / 2];
  context.fillStyle = colour;
  context.beginPath();
  if (cell.edges.length) context.ellipse(...placeOf(cell, view), ...radii, 0, 0, 2 * Math.PI);
  context.fill();
}

/** A canvas that is painted again only when what it depends on has changed. */
class Layer {
  #canvas = element("canvas");
  #inputs = [];

  drawOn(target, size, inputs, paint) {
    inputs = [size.width, size.height, devicePixelRatio, ...inputs];
    if (inputs.some((input, i) => input !== this.#inputs[i])) paint(freshContext(this.#canvas, size).context);
    this.#inputs = inputs;
    target.drawImage(this.#canvas, 0, 0, size.width, size.height);
  }
}

class Field {
  cells = [];
  glow = new Map(); // by id, from 0 to 1
  tool = null; // in place of choosing: {click(id)}, or {stroke(points), colour}
  #stroke = null; // points in the frame, while one is drawn
  #image = null;
  #zoom = 1;
  #centre = [0.5, 0.5]; // of the view, as a share of the frame
  #hovered = null;
  #imageLayer = new Layer();
  #outlineLayer = new Layer();

  constructor(canvas, choice) {
    Object.assign(this, { canvas, choice });
    choice.listen(() => this.draw());
    new ResizeObserver(() => this.draw()).observe(canvas);
    $("outlines").onchange = () => this.draw();
    $("zoom-in").onclick = () => this.#zoomBy(1.6);
    $("zoom-out").onclick = () => this.#zoomBy(1 / 1.6);
    this.#followPointer();
  }

  setImage(image) {
    this.#image = image && { ...image, bitmap: greyBitmap(image.levels, image.width, image.height) };
  }

  /** Let the viewer choose among images, given by name. The kind that was last chosen stays. */
  offerImages(images) {
    const menu = $("images");
    const [names, before] = [Object.keys(images), menu.value];
    menu.replaceChildren(...names.map((name) => element("option", { selected: name === before }, name)));
    menu.hidden = names.length < 2;
    menu.onchange = () => {
      this.setImage(images[menu.value]);
      this.draw();
    };
    this.setImage(images[menu.value]);
  }

  get view() {
    const size = { width: this.canvas.clientWidth, height: this.canvas.clientHeight };
    const image = this.#image ?? { frameShape: [1, 1], pixel: { aspect: 1 } };
    return viewOf(image, size, this.#zoom, this.#centre);
  }

  draw() {
    const { context, ...size } = freshContext(this.canvas);
    if (!size.width) return;
    if (!this.#image) return label(context, "There is no image.", size.width / 2, size.height / 2, "#8d9aad");
    const view = this.view;
    const placing = Object.values(view);
    this.#imageLayer.drawOn(context, size, [this.#image, ...placing], (layer) => {
      layer.imageSmoothingEnabled = view.across < 8;
      layer.drawImage(this.#image.bitmap, view.left, view.top, view.width, view.height);
      this.canvas.dataset.scale = drawScaleBar(layer, view, size.height, this.#image.pixel.micrometres);
    });
    this.cells.forEach((cell) => this.#drawGlow(context, cell, view));
    context.globalAlpha = 1;
    const inputs = [this.cells, this.choice.colours, $("outlines").checked, ...placing];
    this.#outlineLayer.drawOn(context, size, inputs, (layer) => this.#drawCells(layer, view, size));
    const hovered = this.cells.find((cell) => cell.id === this.#hovered);
    this.canvas.title = hovered ? `Cell ${hovered.id}` : "";
    if (hovered) strokeOutline(context, hovered, view, this.#colourOf(hovered), 2.5);
    if (!this.#stroke) return;
    strokeOutline(context, { outline: pathThrough(this.#stroke) }, view, this.tool.colour, 1.5);
  }

  #colourOf(cell) {
    if (cell.rejected) return REJECTED_COLOUR;
    return this.choice.colours.get(cell.id) ?? cell.colour ?? OUTLINE_COLOUR;
  }

  /** The outlines come last, so that not even an id without room of its own can hide one. */
  #drawCells(context, view, { width, height }) {
    const inView = ([x, y]) => x > -50 && x < width + 50 && y > -50 && y < height + 50;
    const isChosen = (cell) => this.choice.colours.has(cell.id);
    const near = this.cells.filter((cell) => inView(placeOf(cell, view)));
    const chosen = near.filter(isChosen);
    const others = $("outlines").checked ? near.filter((cell) => !cell.gone && !isChosen(cell)) : [];
    const labels = new Labels(context, [...chosen, ...others], view);
    chosen.slice(0, MOST_LABELS).forEach((cell) => labels.draw(cell, this.#colourOf(cell), true));
    if (others.length <= MOST_LABELS) others.forEach((cell) => cell.rejected || labels.draw(cell, "#fff"));
    others.forEach((cell) => strokeOutline(context, cell, view, "#0007", 2.5)); // for bright cells
    others.forEach((cell) => strokeOutline(context, cell, view, this.#colourOf(cell), 1));
    chosen.forEach((cell) => strokeOutline(context, cell, view, this.#colourOf(cell), 2.5));
    for (const cell of near.filter((each) => each.rejected)) {
      const [left, top, right, bottom] = cell.bounds;
      const cross = new Path2D(`M${left} ${top}L${right} ${bottom}M${left} ${bottom}L${right} ${top}`);
      strokeOutline(context, { outline: cross }, view, REJECTED_COLOUR, 1);
    }
  }

  #drawGlow(context, cell, view) {
    const glow = this.glow.get(cell.id);
    if (!(glow > 0)) return;
    context.globalAlpha = 0.8 * Math.min(glow, 1);
    fillFootprint(context, cell, view, GLOW_COLOUR, 0.8);
  }

  #inFrame({ offsetX, offsetY }) {
    const { left, top, across, down } = this.view;
    return [(offsetX - left) / across, (offsetY - top) / down];
  }

  /** The id of the cell with the most weight under the pointer, or null. */
  #cellAt(event) {
    const [x, y] = this.#inFrame(event).map(Math.floor);
    let best = { id: null, weight: 0 };
    for (const cell of this.cells) {
      const weight = cell.gone ? 0 : weightAt(cell, x, y);
      if (weight > Math.max(best.weight, cell.level)) best = { id: cell.id, weight };
    }
    return best.id;
  }

  #zoomBy(factor) {
    this.#zoom = clamp(this.#zoom * factor, 1, 32);
    this.#panBy(0, 0);
  }

  #panBy(right, down) {
    const { width, height } = this.view;
    const margin = 0.5 / this.#zoom;
    const moved = [this.#centre[0] - right / width, this.#centre[1] - down / height];
    this.#centre = moved.map((share) => clamp(share, margin, 1 - margin));
    this.draw();
  }

  #followPointer() {
    let dragged = 0;
    const hover = (id) => {
      if (id === this.#hovered) return;
      this.#hovered = id;
      this.draw();
    };
    this.canvas.onpointerdown = (event) => {
      dragged = 0;
      if (!this.tool?.stroke) return;
      this.#stroke = [this.#inFrame(event)];
      this.canvas.setPointerCapture(event.pointerId);
    };
    this.canvas.onlostpointercapture = () => {
      const points = this.#stroke;
      this.#stroke = null;
      if (points) this.tool.stroke(points);
      this.draw();
    };
    this.canvas.onpointerleave = () => hover(null);
    this.canvas.onpointermove = (event) => {
      if (!event.buttons) return hover(this.#cellAt(event));
      if (this.#stroke) {
        this.#stroke.push(this.#inFrame(event));
        return this.draw();
      }
      dragged += Math.hypot(event.movementX, event.movementY);
      this.#panBy(event.movementX, event.movementY);
    };
    this.canvas.onclick = (event) => {
      const id = this.#cellAt(event);
      if (dragged >= 5 || id === null) return;
      if (this.tool) this.tool.click?.(id);
      else this.choice.toggle(id);
    };
    this.canvas.onwheel = (event) => {
      if (!event.ctrlKey) return; // a plain wheel scrolls the page; a pinch arrives with Ctrl
      event.preventDefault();
      this.#zoomBy(Math.exp(-clamp(event.deltaY, -30, 30) / 100));
    };
  }
}
