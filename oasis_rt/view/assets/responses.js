// Did the stimulus work? For each rule and mark: a map of the cells that responded, all cells, and one cell.

const [RISE_COLOUR, FALL_COLOUR] = ["#ff5a3c", "#3d9bff"];
const MOST_LISTED = 40;

/** From -1 to 1, as 0xAABBGGRR: blue through clear to red. */
const signedColour = (share) =>
  (Math.min(255 * Math.abs(share), 255) << 24) | (share > 0 ? 0x3c5aff : 0xff9b3d);

class ResponseView {
  #canvases = { map: element("canvas"), all: element("canvas"), one: element("canvas") };
  #caption = element("figcaption", { className: "muted" });
  #mapView = null;

  constructor(response, cells, image, dryRun) {
    const { times, trials, responded, bottom, top, effects } = response;
    const levels = pieces(response.curves, Array(cells.length * trials.length * 3).fill(times.length));
    const read = (cell, i) => {
      const value = (level) => (level ? bottom[i] + ((level - 1) / 254) * (top[i] - bottom[i]) : NaN);
      const curve = (group, k) => Float32Array.from(levels[(i * trials.length + group) * 3 + k], value);
      const groups = trials.map((_, group) => [0, 1, 2].map((k) => curve(group, k)));
      const change = groups[0][0].map((mean, t) => mean - (groups[1]?.[0][t] ?? 0));
      const after = change.filter((each, t) => times[t] >= response.tested[0] && !Number.isNaN(each));
      const size = effects[i][0] ?? after.reduce((sum, each) => sum + each / after.length, 0);
      const range = [bottom[i], top[i]];
      const verdict = { effect: effects[i], responded: responded.includes(cell.id) };
      return { cell, groups, change, size, range, ...verdict };
    };
    Object.assign(this, { response, image, unit: response.isDff ? "ΔF/F" : "σ" });
    this.sent = response.kind === "mark" ? "marks" : dryRun ? "dry run" : "sent";
    this.rows = cells.map(read).sort((a, b) => b.size - a.size);
    const clarity = ({ size, range }) => Math.abs(size) / (range[1] - range[0] || 1);
    const strongest = (a, b) => b.responded - a.responded || clarity(b) - clarity(a);
    this.shown = [...this.rows].sort(strongest)[0];
    this.node = this.#build();
    new ResizeObserver(() => this.#draw()).observe(this.node);
  }

  #build() {
    const { name, trials, caveat, responded } = this.response;
    const { map, all, one } = this.#canvases;
    const [sent, sham] = trials;
    const counts = counted(sent + (sham ?? 0), "trial") + (sham ? ` (${count(sham)} sham)` : "");
    const listed = responded.slice(0, MOST_LISTED).join(", ") + (responded.length > MOST_LISTED ? ", …" : "");
    const verdict = listed ? `${counted(responded.length, "cell")} responded: ${listed}` : "No cell responded.";
    const muted = (tag, text) => element(tag, { className: "muted" }, text);
    const figure = (canvas, text) => element("figure", {}, canvas, muted("figcaption", text));
    map.onclick = ({ offsetX, offsetY }) => {
      const distance = ({ cell }) => {
        const [x, y] = placeOf(cell, this.#mapView);
        return Math.hypot(x - offsetX, y - offsetY);
      };
      this.#show(this.rows.filter(({ cell }) => cell.outline).sort((a, b) => distance(a) - distance(b))[0]);
    };
    all.onclick = ({ offsetY }) =>
      this.#show(this.rows[Math.floor((offsetY / (all.clientHeight - 20)) * this.rows.length)]);
    return element(
      "div",
      { className: "part" },
      element("p", {}, element("b", {}, name), muted("span", ` · ${counts} · `), caveat ?? verdict),
      element(
        "div",
        { className: "figures" },
        figure(map, "Cells that rose are red, and those that fell blue. Click one."),
        figure(all, `Every cell${sham ? `, ${this.sent} less sham` : ""}, by the size of its response.`),
        element("figure", {}, one, this.#caption),
      ),
    );
  }

  #show(row) {
    this.shown = row ?? this.shown;
    this.#draw();
  }

  #draw() {
    if (!this.node.clientWidth) return;
    if (this.image) this.#drawMap();
    this.#drawAll();
    this.#drawOne();
  }

  #drawMap() {
    const { context, ...size } = freshContext(this.#canvases.map);
    const view = (this.#mapView = viewOf(this.image, size));
    const { levels, width, height } = this.image;
    context.drawImage(greyBitmap(levels, width, height), view.left, view.top, view.width, view.height);
    context.fillStyle = "#0008";
    context.fillRect(view.left, view.top, view.width, view.height);
    const outlined = this.rows.filter(({ cell }) => cell.outline && (!cell.gone || cell === this.shown.cell));
    for (const row of outlined) {
      const colour = row.responded ? (row.size > 0 ? RISE_COLOUR : FALL_COLOUR) : "#ffffff55";
      if (row.responded) fillFootprint(context, row.cell, view, colour);
      strokeOutline(context, row.cell, view, ...(row === this.shown ? ["#fff", 2] : [colour, 1]));
    }
    const labels = new Labels(context, outlined.map(({ cell }) => cell), view);
    outlined.filter((row) => row.responded).forEach(({ cell }) => labels.draw(cell, "#fff"));
  }

  /** Returns the place of a time. The stretch that was tested is marked along the axis. */
  #drawAxis(context, left, width, bottom) {
    const { times, tested } = this.response;
    const step = (times.at(-1) - times[0]) / (times.length - 1);
    const x = (time) => left + ((time - times[0] + step / 2) / (times.length * step)) * (width - left);
    const tick = TICK_STEPS.find((each) => x(each) - x(0) > 55) ?? times.at(-1);
    for (let k = Math.ceil(times[0] / tick); x(k * tick) < width - 14; k++) {
      label(context, `${short(k * tick)} s`, Math.max(x(k * tick), 14), bottom + 13, themeColour("muted"));
    }
    context.fillRect(x(0), 0, 1, bottom + 4);
    context.fillRect(x(tested[0] - step / 2), bottom + 1, x(tested[1] + step) - x(tested[0]), 3);
    return x;
  }

  #drawAll() {
    const { context, width, height } = freshContext(this.#canvases.all);
    const [columns, rows, bottom] = [this.response.times.length, this.rows, height - 20];
    const changes = rows.flatMap(({ change }) => [...change]).filter(Number.isFinite);
    const sizes = Float32Array.from(changes, Math.abs).sort();
    const full = sizes[Math.floor(0.995 * sizes.length)] || 1;
    const colourAt = (i) => {
      const change = rows[Math.floor(i / columns)].change[i % columns];
      return Number.isNaN(change) ? 0x50808080 : signedColour(change / full);
    };
    context.imageSmoothingEnabled = rows.length > bottom;
    context.drawImage(bitmap(columns, rows.length, colourAt), 0, 0, width, bottom);
    this.#drawAxis(context, 0, width, bottom);
    const [rowHeight, scale] = [bottom / rows.length, `full colour: ${short(full)} ${this.unit}`];
    context.fillRect(0, rows.indexOf(this.shown) * rowHeight, 4, Math.max(rowHeight, 2));
    label(context, scale, width - 4, bottom - 9, themeColour("text"), "right");
  }

  #drawOne() {
    const { context, width, height } = freshContext(this.#canvases.one);
    const { cell, groups, range, effect } = this.shown;
    const { times } = this.response;
    const [left, bottom] = [46, height - 20];
    const x = this.#drawAxis(context, left, width, bottom);
    const y = (value) => bottom - 4 - ((value - range[0]) / (range[1] - range[0] || 1)) * (bottom - 12);
    for (const value of [0, Math.abs(range[0]) > range[1] ? range[0] : range[1]]) {
      label(context, short(value), left - 6, y(value), themeColour("muted"), "right");
    }
    context.fillStyle = themeColour("rule");
    context.fillRect(left, y(0), width, 1);
    groups.forEach(([mean, low, high], group) => {
      const colour = themeColour(group ? "muted" : "fault");
      label(context, group ? "sham" : this.sent, left + 6, 8 + 15 * group, colour, "left");
      context.globalAlpha = 0.2;
      const column = (x(times[1]) - x(times[0])) / 2;
      const edge = (t, side) => Math.round(x(times[t]) + side * column);
      times.forEach((_, t) =>
        context.fillRect(edge(t, -1), y(high[t]), edge(t, 1) - edge(t, -1), y(low[t]) - y(high[t])),
      );
      Object.assign(context, { globalAlpha: 1, strokeStyle: colour, lineWidth: 1.5 });
      context.beginPath();
      times.forEach((time, t) =>
        context[Number.isNaN(mean[t - 1]) ? "moveTo" : "lineTo"](x(time), y(mean[t])),
      );
      context.stroke();
    });
    const [size, low, high] = effect.map((value) => (value === null ? null : short(value)));
    const tested = low === null ? "" : ` Effect: ${size} (${low} to ${high}).`;
    this.#caption.textContent = `Cell ${cell.id}, in ${this.unit}, with 95% intervals.${tested}`;
  }
}

function showResponses({ responses, image }, cells, dryRun) {
  $("responses").hidden = !responses.length;
  const views = responses.map((each) => new ResponseView(each, cells, image, dryRun));
  $("response-list").replaceChildren(...views.map(({ node }) => node));
}
