// Lanes that share one time axis. A lane is {name, remark, colour, height, draw(context, box), pick(share)}.
// A series is {start, step, low, high}: the least and the greatest value in each step, NaN in a gap.

const GUTTER = 132;
const AXIS_HEIGHT = 24;
const TICK_STEPS = [0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 1800, 3600, 7200, 21600, 86400];
const BARS_HEIGHT = 18;
const MOST_MARK_LANES = 4;
const MOST_TRACES = 100;
const QUIET_PEAK = 10; // noise units: the least top of a lane, so that noise does not pass for activity

class Timeline {
  lanes = [];
  span = [0, 1]; // seconds in view

  constructor(canvas) {
    this.canvas = canvas;
    new ResizeObserver(() => this.draw()).observe(canvas.parentElement);
  }

  /** `brushed` is a pair of times to shade. */
  draw(brushed = null) {
    this.canvas.style.height = `${this.lanes.reduce((sum, lane) => sum + lane.height, AXIS_HEIGHT)}px`;
    const { context, width, height } = freshContext(this.canvas);
    if (width <= GUTTER) return;
    const [from, to] = this.span;
    const x = (time) => GUTTER + ((time - from) / (to - from)) * (width - GUTTER);
    const area = { from, to, x, left: GUTTER, width: width - GUTTER };
    this.#drawAxis(context, area, height);
    let top = AXIS_HEIGHT;
    for (const lane of this.lanes) {
      this.#drawLane(context, lane, { ...area, top, height: lane.height });
      top += lane.height;
    }
    if (brushed) {
      Object.assign(context, { fillStyle: themeColour("accent"), globalAlpha: 0.2 });
      context.fillRect(x(brushed[0]), 0, x(brushed[1]) - x(brushed[0]), height);
    }
  }

  #drawAxis(context, { from, to, x, left, width }, height) {
    const step = TICK_STEPS.find((step) => ((to - from) / step) * 80 < width) ?? to - from;
    label(context, "min:s", 0, 10, themeColour("muted"), "left");
    for (let tick = Math.ceil(from / step); tick * step <= to; tick++) {
      const place = x(tick * step);
      context.fillStyle = themeColour("rule");
      context.fillRect(Math.round(place), AXIS_HEIGHT - 4, 1, height);
      const text = clock(tick * step, step < 1 ? 1 : 0);
      if (place < left + width - 20) label(context, text, place, 10, themeColour("muted"));
    }
  }

  #drawLane(context, lane, box) {
    const middle = box.top + box.height / 2;
    const name = lane.name.length > 19 ? `${lane.name.slice(0, 18)}…` : lane.name;
    const colour = lane.colour ?? themeColour("text");
    label(context, name, 0, middle - (lane.remark ? 7 : 0), colour, "left", GUTTER - 8);
    label(context, lane.remark ?? "", 0, middle + 8, themeColour("muted"), "left", GUTTER - 8);
    context.save();
    context.beginPath();
    context.rect(box.left, box.top, box.width, box.height);
    context.clip();
    lane.draw(context, box);
    context.restore();
  }

  /** Drag to zoom in, double-click to see all of `whole`, and click to pick from a lane. */
  allowZoom(whole) {
    let anchor = null;
    const timeAt = ({ offsetX }) => {
      const share = clamp((offsetX - GUTTER) / (this.canvas.clientWidth - GUTTER), 0, 1);
      return this.span[0] + share * (this.span[1] - this.span[0]);
    };
    const show = (from, length) => {
      length = clamp(length, Math.min(0.5, whole), whole);
      from = clamp(from, 0, whole - length);
      this.span = [from, from + length];
      this.draw();
    };
    const length = () => this.span[1] - this.span[0];
    this.canvas.onpointerdown = (event) => {
      anchor = { time: timeAt(event), x: event.offsetX };
      this.canvas.setPointerCapture(event.pointerId);
    };
    this.canvas.onpointermove = (event) => anchor && this.draw([anchor.time, timeAt(event)]);
    this.canvas.onpointercancel = () => (anchor = null);
    this.canvas.onpointerup = (event) => {
      if (!anchor) return;
      const [start, end] = [anchor, timeAt(event)];
      anchor = null;
      if (Math.abs(event.offsetX - start.x) > 4) show(Math.min(start.time, end), Math.abs(end - start.time));
      else this.#pick(event.offsetY - AXIS_HEIGHT);
    };
    this.canvas.ondblclick = $("all-time").onclick = () => show(0, whole);
    $("earlier").onclick = () => show(this.span[0] - length() / 2, length());
    $("later").onclick = () => show(this.span[0] + length() / 2, length());
    this.span = [0, whole];
  }

  #pick(y) {
    for (const lane of this.lanes) {
      if (y >= 0 && y < lane.height) lane.pick?.(y / lane.height);
      y -= lane.height;
    }
    this.draw();
  }
}

/** The part of a series that is in view, as unbroken runs of [x, low, high], at most one for each pixel. */
function runsInView({ start, step, low, high }, box) {
  const first = Math.max(Math.floor((box.from - start) / step), 0);
  const end = Math.min(Math.ceil((box.to - start) / step) + 1, high.length);
  const stride = Math.max((box.to - box.from) / step / box.width, 1);
  const runs = [[]];
  for (let i = first; i < end; i += stride) {
    let [least, most] = [Infinity, -Infinity];
    for (let j = Math.floor(i); j < Math.floor(i + stride); j++) {
      if (low[j] < least) least = low[j];
      if (high[j] > most) most = high[j];
    }
    if (least <= most) runs.at(-1).push([box.x(start + i * step), least, most]);
    else if (runs.at(-1).length) runs.push([]);
  }
  return runs;
}

/** A line through the values, or a band where steps hold a range. Both avoid paths that are slow to paint. */
function drawSeries(context, box, series, [bottom, top], colour) {
  const scale = (box.height - 10) / (top - bottom || 1);
  const y = (value) => box.top + box.height - 3 - (value - bottom) * scale;
  const stepWidth = box.x(series.step) - box.x(0);
  Object.assign(context, { fillStyle: colour, strokeStyle: colour, lineWidth: 1, globalAlpha: 1 });
  for (const run of runsInView(series, box)) {
    if (stepWidth > 1 && series.low === series.high && run.length > 1) {
      context.beginPath();
      for (const [x, value] of run) context.lineTo(x, y(value));
      context.stroke();
      continue;
    }
    run.forEach(([x, low, high], i) => {
      const [nextX, nextLow, nextHigh] = run[i + 1] ?? [x + Math.max(stepWidth, 1), low, high];
      const [upper, lower] = [y(Math.max(high, nextLow)), y(Math.min(low, nextHigh))]; // so that steps join
      const [left, right] = [x, nextX].map((edge) => Math.round(edge - stepWidth / 2));
      context.fillRect(left, upper - 0.5, right - left, lower - upper + 1);
    });
  }
}

/** A tick for each of `times`, which ascend. */
function drawTicks(context, box, times, colour, top, height, width = 2) {
  context.fillStyle = colour;
  let previous = -Infinity;
  for (const time of times) {
    const x = Math.round(box.x(time) - width / 2);
    if (x > previous && time >= box.from && time <= box.to) context.fillRect(x, top, width, height);
    previous = x;
  }
}

function seriesLane(name, remark, series, range, colour = themeColour("muted")) {
  const draw = (context, box) => drawSeries(context, box, series, range, colour);
  return { name, remark, height: 44, draw };
}

/** A bar for each value of a series that has a `range`, along the foot of the box. */
function drawBars(context, box, series) {
  const scale = (BARS_HEIGHT - 2) / Math.max(series.range[1], QUIET_PEAK);
  const width = Math.max(Math.round(box.x(series.step) - box.x(0)), 1);
  context.fillStyle = themeColour("good");
  for (const [x, , size] of runsInView(series, box).flat()) {
    if (size > 0) context.fillRect(Math.round(x - width / 2), box.top + box.height - 2, width, -size * scale);
  }
}

/** A cell's trace, with ticks above it at `marks`, lines behind it at `triggers`, and `deconvolved` below. */
function traceLane({ id, colour, series, deconvolved, range, unit, marks, triggers }) {
  const height = 54;
  const draw = (context, box) => {
    const inView = triggers.filter((time) => time >= box.from && time <= box.to);
    context.globalAlpha = 0.16;
    const sparse = inView.length < box.width / 8;
    drawTicks(context, box, sparse ? inView : [], themeColour("fault"), box.top, box.height, 1);
    drawSeries(context, { ...box, height }, series, range, colour);
    if (deconvolved) drawBars(context, box, deconvolved);
    drawTicks(context, box, marks, themeColour("text"), box.top + 2, 5);
  };
  const remark = `to ${short(range[1])} ${unit}`;
  return { name: `Cell ${id}`, remark, colour, height: height + (deconvolved ? BARS_HEIGHT : 0), draw };
}

/** One rule's requests, each {time, outcome}: tall if it passed, short if it was withheld. */
function ruleLane({ name, channel }, requests) {
  const times = (passed) =>
    requests.filter(({ outcome }) => hasPassed(outcome) === passed).map(({ time }) => time);
  const [passed, withheld] = [times(true), times(false)];
  const draw = (context, box) => {
    drawTicks(context, box, passed, themeColour("fault"), box.top + 5, 17);
    drawTicks(context, box, withheld, themeColour("muted"), box.top + 24, 7);
  };
  return { name, remark: `rule, line ${channel}`, height: 36, draw, passed };
}

function markLanes(marks) {
  const names = [...new Set(marks.map(({ name }) => name))].sort().slice(0, MOST_MARK_LANES);
  return names.map((name) => {
    const times = marks.filter((mark) => mark.name === name).map(({ time }) => time);
    const draw = (context, box) => drawTicks(context, box, times, themeColour("warning"), box.top + 8, 17);
    return { name, remark: "mark", height: 36, draw };
  });
}

function choiceRemark(ids, known) {
  const unknown = ids.filter((id) => !known.includes(id));
  if (unknown.length) return `There is no cell ${unknown.slice(0, 10).join(", ")}.`;
  if (known.length > MOST_TRACES) return `The first ${MOST_TRACES} of these have their trace drawn.`;
  return "Click cells, or type their ids. This line can go into a rule as it is.";
}
