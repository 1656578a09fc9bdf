// The report: puts the data that is embedded in the page into the field, the lists and the timeline.

const FIRST_CHOSEN = 6;
const RASTER_COLOUR = 0xe8781f; // 0xBBGGRR

/** Each cell as one object: its facts, its footprint, its marks in seconds, and its trace. */
function readCells(plane, isSurvey) {
  const footprints = new Map(readFootprints(plane.footprints).map((footprint) => [footprint.id, footprint]));
  const { bins, step, start, bottom, top, noise } = plane.traces;
  const [lows, highs] = [plane.traces.low ?? plane.traces.high, plane.traces.high].map((levels) =>
    pieces(levels, plane.cells.map(() => bins)),
  );
  const estimates = plane.deconvolved && pieces(plane.deconvolved.high, plane.cells.map(() => bins));
  const intervals = pieces(plane.markIntervals, plane.cells.map((cell) => cell.markCount));
  const cropSizes = ({ evidence }) => evidence?.cropFrames.map(() => evidence.height * evidence.width) ?? [];
  const crops = pieces(plane.crops, plane.cells.flatMap(cropSizes));
  return plane.cells.map((facts, i) => {
    const value = (level) => (level ? bottom[i] + ((level - 1) / 254) * (top[i] - bottom[i]) : NaN);
    const series = () => {
      const high = Float32Array.from(highs[i], value);
      return { start, step, high, low: plane.traces.low ? Float32Array.from(lows[i], value) : high };
    };
    const deconvolved = () => {
      if (!estimates) return null;
      const peak = plane.deconvolved.top[i];
      const high = Float32Array.from(estimates[i], (level) => (Math.max(level - 1, 0) / 254) * peak);
      return { start, step, low: high, high, range: [0, peak] };
    };
    let frame = 0;
    const marks = Float64Array.from(intervals[i]).map((interval) => (frame += interval) / plane.frameRate);
    const { evidence } = facts;
    if (evidence) evidence.crops = crops.splice(0, evidence.cropFrames.length);
    const range = [bottom[i], isSurvey ? top[i] : Math.max(top[i], QUIET_PEAK * noise[i])];
    const clarity = top[i] / noise[i];
    const trace = { peak: top[i], clarity, levels: highs[i], value, series, deconvolved, range };
    return { ...footprints.get(facts.id), ...facts, ...trace, marks };
  });
}

function cellColumns(isSurvey, cells, unit) {
  const digits = (places) => (number) => fixed(number, places);
  const time = (seconds) => (seconds === null ? "" : clock(seconds));
  const ofRun = [
    ["Spikes", "Spikes that fired", (cell) => cell.marks.length, count],
    ["Triggers", "Triggers that the cell caused, without those withheld", (cell) => cell.triggers, count],
    ["Found", "When the cell was found (min:s)", (cell) => cell.found, time],
  ];
  const ofSurvey = [["Frames", "Frames in which the survey found it", (cell) => cell.marks.length, count]];
  const gone = ["Gone", "When it was merged away or removed (min:s)", (cell) => cell.ended, time];
  return [
    ["Id", "The id that rules use", (cell) => cell.id, String],
    ["Row", "Of the centre, in pixels from the top", (cell) => cell.y, digits(0)],
    ["Column", "Of the centre, in pixels from the left", (cell) => cell.x, digits(0)],
    ...(unit.includes("F") ? [[unit, "The highest value of the trace", (cell) => cell.peak, digits(2)]] : []),
    ["Peak", "The highest value of the trace, in noise units", (cell) => cell.clarity, short],
    ["Quality", "From 0 to 1", (cell) => cell.quality, digits(2)],
    ...(isSurvey ? ofSurvey : ofRun),
    ...(cells.some((cell) => cell.gone) ? [gone] : []),
  ];
}

/** All cells as a picture: a row for each, stronger where it is active. Rows share pixels if they must. */
function rasterLane(cells, { start, step, bins }, choice) {
  const height = clamp(3 * cells.length, 40, 180);
  let cached = {};
  const paint = (box) => {
    const first = clamp(Math.floor((box.from - start) / step), 0, bins - 1);
    const length = clamp(Math.ceil((box.to - start) / step) + 1, first + 1, bins) - first;
    const [columns, rows] = [Math.min(length, Math.ceil(box.width)), Math.min(cells.length, height)];
    const [sums, counts] = [0, 0].map(() => new Float32Array(columns * rows));
    cells.forEach(({ levels, value, range }, i) => {
      const shares = new Float32Array(256).map((_, level) => Math.max(value(level) / range[1], 0) || 0);
      const row = Math.floor((i * rows) / cells.length) * columns;
      for (let bin = 0; bin < length; bin++) {
        const pixel = row + Math.floor((bin * columns) / length);
        sums[pixel] += shares[levels[first + bin]];
        counts[pixel]++;
      }
    });
    const means = sums.map((sum, i) => sum / counts[i]);
    const strongest = means.reduce((most, mean) => Math.max(most, mean), 0.2);
    const opacity = (i) => 255 * Math.min((1.3 * means[i]) / strongest, 1);
    const image = bitmap(columns, rows, (i) => (opacity(i) << 24) | RASTER_COLOUR);
    return { image, edges: [first, first + length].map((bin) => box.x(start + (bin - 0.5) * step)) };
  };
  const draw = (context, box) => {
    const key = [box.from, box.to, box.width].join();
    if (cached.key !== key) cached = { key, ...paint(box) };
    context.imageSmoothingEnabled = false;
    context.drawImage(cached.image, cached.edges[0], box.top + 4, cached.edges[1] - cached.edges[0], height);
  };
  const pick = (share) => {
    const row = Math.floor(((share * (height + 8) - 4) / height) * cells.length);
    choice.toggle(cells[clamp(row, 0, cells.length - 1)].id);
  };
  return { name: "All cells", remark: "click to choose", height: height + 8, draw, pick };
}

function ruleLanes({ rules, frameRate }, outcomes) {
  return rules.map((rule) => {
    const request = (frame, i) => ({ time: frame / frameRate, outcome: outcomes[rule.outcomeCodes[i]] });
    return ruleLane(rule, Array.from(rule.frames, request));
  });
}

function measuredLane({ name, unit, range, start, step, low, high }) {
  const remark = `${range.map((end) => Number(end.toPrecision(2))).join(" to ")} ${unit}`;
  return seriesLane(name, remark, { start, step, low: low ?? high, high }, range);
}

function tiles(report, plane, cells) {
  const remaining = cells.filter((cell) => !cell.gone).length;
  const gone = cells.length - remaining;
  const shared = [
    ["Frames", count(plane.frames), `${clock(plane.duration)} min at ${short(plane.frameRate)} Hz`],
    ["Cells", count(remaining), gone ? `and ${count(gone)} now gone` : plane.size],
    ["Motion", `${fixed(plane.largestShift, 1)} px`, "the largest shift"],
  ];
  if (report.isSurvey) return shared;
  const spikes = cells.reduce((sum, cell) => sum + cell.marks.length, 0);
  const { median, p99, worst } = plane.timing ?? {};
  return [
    ...shared,
    ["Spikes", count(spikes), `in ${counted(cells.filter((cell) => cell.marks.length).length, "cell")}`],
    triggerTile(plane.rules, report.dryRun),
    ["Median latency", milliseconds(median), `99%: ${milliseconds(p99)}`],
    ["Worst latency", milliseconds(worst), `period: ${milliseconds(plane.timing?.period)}`],
  ];
}

class Report {
  #choice = new Choice();
  #field = new Field($("field"), this.#choice);
  #timeline = new Timeline($("timeline"));
  #chosenByPlane = new Map();
  #shown = null;
  #editor;

  constructor(data) {
    this.data = data;
    document.title = `${data.name} · oasis_rt`;
    $("title").textContent = data.name;
    $("subtitle").textContent = data.subtitle;
    $("settings").textContent = data.settings;
    $("survey").hidden = !data.isSurvey;
    $("loop").hidden = data.isSurvey;
    showMessages(data.messages);
    const nameOfFile = ({ plane }) => (data.planes.length > 1 ? `cells-plane${plane}.json` : "cells.json");
    this.#editor = new CellEditor(this.#field, this.#choice, nameOfFile);
    this.#choice.listen(() => this.#showChoice());
    new ResizeObserver(() => this.#drawHistogram()).observe($("histogram"));
    showPlaneButtons(data.planes, (plane) => this.#showPlane(plane));
  }

  #showPlane(plane) {
    const { isSurvey, outcomes } = this.data;
    const choice = this.#choice;
    const cells = readCells(plane, isSurvey);
    const rules = ruleLanes(plane, outcomes);
    const raster = cells.length && plane.frames ? [rasterLane(cells, plane.traces, choice)] : [];
    const duration = plane.duration || 1;
    this.#shown = {
      plane,
      byId: new Map(cells.map((cell) => [cell.id, cell])),
      nodes: [
        ...showCellTable(cells, cellColumns(isSurvey, cells, plane.traces.unit), choice),
        ...(isSurvey ? showGallery(cells, duration, choice) : []),
      ],
      above: [...rules, ...markLanes(plane.marks), ...raster],
      below: plane.series.map(measuredLane),
      triggers: rules.flatMap((lane) => lane.passed).sort((a, b) => a - b),
    };
    showTiles(tiles(this.data, plane, cells));
    showRules(plane.rules);
    $("legend").textContent = plane.legend;
    $("changes").textContent = plane.changes.join("\n") || "None.";
    this.#field.offerImages({ Mean: plane.image, ...plane.projections });
    this.#editor.show(plane, cells);
    showResponses(plane, cells, this.data.dryRun);
    showTriggerChecks(plane, this.#shown.byId);
    this.#timeline.allowZoom(duration);
    this.#drawHistogram();
    const strongest = cells
      .filter((cell) => !cell.gone)
      .sort((a, b) => (this.data.isSurvey ? b.quality - a.quality : b.clarity - a.clarity))
      .slice(0, FIRST_CHOSEN);
    const first = plane.targets.length ? plane.targets : strongest.map((cell) => cell.id);
    choice.set(this.#chosenByPlane.get(plane) ?? first);
  }

  #showChoice() {
    const { plane, byId, nodes, above, below, triggers } = this.#shown;
    const { ids, colours } = this.#choice;
    const { unit } = plane.traces;
    const known = ids.filter((id) => byId.has(id));
    const lane = (id) => {
      const cell = byId.get(id);
      const [series, deconvolved] = [cell.series(), cell.deconvolved()];
      return traceLane({ ...cell, series, deconvolved, colour: colours.get(id), unit, triggers });
    };
    this.#chosenByPlane.set(plane, ids);
    nodes.forEach(({ cell, node }) => this.#choice.mark(node, cell.id));
    $("choice-remark").textContent = choiceRemark(ids, [...known, ...this.#editor.drawnIds]);
    this.#timeline.lanes = [...above, ...known.slice(0, MOST_TRACES).map(lane), ...below];
    this.#timeline.draw();
  }

  #drawHistogram() {
    const timing = this.#shown?.plane.timing;
    if (timing) drawHistogram($("histogram"), timing);
    else freshContext($("histogram"));
  }
}

document.documentElement.classList.toggle("dark", matchMedia("(prefers-color-scheme: dark)").matches);
unpack(JSON.parse($("data").textContent)).then((data) => {
  new Report(data);
  document.body.dataset.ready = "true";
});
