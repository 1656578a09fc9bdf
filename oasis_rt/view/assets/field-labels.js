// What is written over the field: the ids, each where it covers no outline, and the scale bar.

const LABEL_HEIGHT = 10;
const LABEL_SIDES = [[1, 0], [0, -1], [-1, 0], [0, 1], [1, -1], [-1, -1], [1, 1], [-1, 1]];

// A box is [left, top, right, bottom].
const boxesMeet = (a, b) => a[0] < b[2] && b[0] < a[2] && a[1] < b[3] && b[1] < a[3];

/** Places labels on the canvas among the outlines of `cells`. */
class Labels {
  #taken = [];

  constructor(context, cells, view) {
    Object.assign(this, { context, cells, view });
    Object.assign(context, { font: `600 ${LABEL_HEIGHT}px system-ui, sans-serif`, textAlign: "center" });
  }

  /** Inside the cell if it fits, or else beside it. Where there is no room, only if it is `needed`. */
  draw(cell, colour, needed = false) {
    const { context } = this;
    const places = this.#places(cell, context.measureText(cell.id).width + 2, LABEL_HEIGHT);
    const box = places.find((place) => this.#isFree(place)) ?? (needed && places[1]);
    if (!box) return;
    this.#taken.push(box);
    Object.assign(context, { strokeStyle: "#000a", fillStyle: colour, lineWidth: 2 });
    const middle = [(box[0] + box[2]) / 2, (box[1] + box[3]) / 2 + 0.5];
    context.strokeText(cell.id, ...middle);
    context.fillText(cell.id, ...middle);
  }

  #places(cell, width, height) {
    const [x, y] = placeOf(cell, this.view);
    const { across, down } = this.view;
    const [left, top, right, bottom] = cell.bounds;
    const reach = [((right - left) * across + width) / 2 + 3, ((bottom - top) * down + height) / 2 + 3];
    return [[0, 0], ...LABEL_SIDES].map(([u, v]) => {
      const nearer = u && v ? 0.85 : 1;
      const [middleX, middleY] = [x + u * nearer * reach[0], y + v * nearer * reach[1]];
      return [middleX - width / 2, middleY - height / 2, middleX + width / 2, middleY + height / 2];
    });
  }

  #isFree(box) {
    const { left, top, across, down } = this.view;
    const padded = box.map((edge, i) => edge + (i < 2 ? -1 : 1));
    const inFrame = padded.map((edge, i) => (i % 2 ? (edge - top) / down : (edge - left) / across));
    const crosses = (cell) =>
      boxesMeet(inFrame, cell.bounds) && cell.edges.some((edge) => boxesMeet(inFrame, edge));
    return !this.#taken.some((other) => boxesMeet(box, other)) && !this.cells.some(crosses);
  }
}

/** A round length of 50 to 125 screen pixels along the rows, in micrometres if a pixel's size is known. */
function drawScaleBar(context, view, canvasHeight, micrometres) {
  const perUnit = view.across / (micrometres ?? 1);
  const power = 10 ** Math.floor(Math.log10(125 / perUnit));
  const length = [5, 2, 1].map((digit) => digit * power).find((each) => each * perUnit <= 125);
  const [left, bottom] = [Math.max(view.left, 0) + 10, Math.min(view.top + view.height, canvasHeight) - 8];
  const text = `${short(length)} ${micrometres ? "µm" : "px"}`;
  Object.assign(context, { font: "600 11px system-ui, sans-serif", fillStyle: "#0008" });
  context.fillRect(left - 4, bottom - 20, length * perUnit + 8, 24);
  label(context, text, left + (length * perUnit) / 2, bottom - 11, "#fff");
  context.fillRect(left, bottom - 3, length * perUnit, 3);
  return text;
}
