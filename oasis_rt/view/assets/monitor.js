// The live monitor: keeps the last seconds of what the server sends, and draws them.

const WINDOW = 30; // seconds
const SILENCE = 3000; // milliseconds without a message after which the state is no longer known
const FIRST_CHOSEN = 6;
const GLOW_RANGE = [3, 12]; // noise units

/** The recent past of one plane, as the blocks of frames in which it arrived. */
class PlaneHistory {
  blocks = [];
  footprints = [];
  marks = [];
  image = null;
  hasFocus = false; // until a frame has measured it
  chosen; // ids, once the viewer has chosen

  constructor(description) {
    Object.assign(this, description);
  }

  get newest() {
    return this.blocks.at(-1);
  }

  get lastFrame() {
    return this.newest?.frames.at(-1) ?? -1;
  }

  get firstFrame() {
    return Math.max(this.lastFrame - Math.ceil(WINDOW * this.frameRate), 0);
  }

  add(block) {
    this.blocks.push(block);
    this.hasFocus ||= block.focus.some((change) => change !== null);
    this.blocks = this.blocks.filter(({ frames }) => frames.at(-1) >= this.firstFrame);
  }

  addMarks(marks) {
    this.marks = [...this.marks, ...marks].filter(({ time }) => time >= this.firstFrame / this.frameRate);
  }

  /** `reader(block)` gives a function from a row of the block to its value. */
  series(reader) {
    const first = this.firstFrame;
    const values = new Float32Array(this.lastFrame + 1 - first).fill(NaN);
    for (const block of this.blocks) {
      const read = reader(block);
      block.frames.forEach((frame, row) => (values[frame - first] = read(row) ?? NaN));
    }
    const range = [Math.min, Math.max].map((pick) => values.reduce((a, b) => pick(a, b || 0), 0));
    return { start: first / this.frameRate, step: 1 / this.frameRate, low: values, high: values, range };
  }

  trace(id) {
    return this.series(({ ids, fluorescence }) => {
      const column = ids.indexOf(id);
      return (row) => (column < 0 ? NaN : fluorescence[row * ids.length + column]);
    });
  }

  /** OASIS's spikes, at the frames that they describe; null if the source has none. */
  deconvolved(id) {
    if (this.lag === null) return null;
    const first = this.firstFrame;
    const high = new Float32Array(this.lastFrame + 1 - first);
    for (const { frames, cells, sizes } of this.blocks.map((block) => block.deconvolved)) {
      for (let i = cells.indexOf(id); i >= 0; i = cells.indexOf(id, i + 1)) high[frames[i] - first] = sizes[i];
    }
    const range = [0, high.reduce((a, b) => Math.max(a, b), 0)];
    return { start: first / this.frameRate, step: 1 / this.frameRate, low: high, high, range };
  }

  spikeTimes(id) {
    return this.blocks.flatMap(({ ids, frames, fired }) =>
      fired
        .filter((at) => ids[at % ids.length] === id)
        .map((at) => frames[Math.floor(at / ids.length)] / this.frameRate),
    );
  }

  requests(rule) {
    return this.blocks.flatMap(({ triggers }) => triggers.filter((trigger) => trigger.rule === rule));
  }

  /** By id, how bright each cell is in the newest frame, from 0 to 1. */
  glow() {
    const { ids = [], fluorescence } = this.newest ?? {};
    const [dark, bright] = GLOW_RANGE;
    return new Map(ids.map((id, i) => [id, (fluorescence.at(i - ids.length) - dark) / (bright - dark)]));
  }
}

class Monitor {
  #choice = new Choice();
  #field = new Field($("field"), this.#choice);
  #timeline = new Timeline($("timeline"));
  #commands = new Commands(JSON.parse($("data").textContent), (answered) => this.#pause(answered));
  #source = null;
  #inOrder = Promise.resolve();
  #planes = new Map();
  #plane = null;
  #run = null;
  #status = null;
  #heardAt = performance.now();
  #suggesting = false;
  #drawPending = false;
  #shownMessages = "";

  constructor() {
    this.#choice.listen(() => {
      if (this.#suggesting || !this.#plane) return;
      this.#plane.chosen = this.#choice.ids;
      this.#requestDraw();
    });
    this.#listen();
    setInterval(() => this.#showState(), 500);
  }

  #listen() {
    this.#source?.close();
    this.#source = new EventSource("events");
    this.#source.onmessage = ({ data }) => {
      this.#heardAt = performance.now();
      const receive = async () => this.#receive(await unpack(JSON.parse(data)));
      this.#inOrder = this.#inOrder.then(receive).catch(reportError);
    };
    this.#source.onerror = () => {
      this.#heardAt = -Infinity;
      this.#showState();
    };
  }

  #pause(until) {
    this.#source.close();
    until.then(() => this.#listen());
  }

  #receive(message) {
    const plane = this.#planes.get(message.plane);
    if (message.kind === "run") this.#begin(message);
    if (message.kind === "status") this.#status = message;
    if (message.kind === "frames") plane.add(message);
    if (message.kind === "marks") plane.addMarks(message.marks);
    if (message.kind === "image") plane.image = message.image;
    if (message.kind === "footprints") plane.footprints = readFootprints(message.footprints);
    if (message.kind === "image" && plane === this.#plane) this.#field.setImage(plane.image);
    if (message.kind !== "status") return; // one follows every batch of messages
    this.#showState();
    this.#requestDraw();
  }

  /** Each connection starts with this, and the recent past follows it. */
  #begin(run) {
    const before = run.started === this.#run?.started ? this.#planes : new Map();
    const history = (plane) => new PlaneHistory({ ...plane, chosen: before.get(plane.plane)?.chosen });
    if (this.#run && run.started !== this.#run.started) this.#commands.expire();
    this.#run = run;
    this.#status = null;
    this.#planes = new Map(run.planes.map((plane) => [plane.plane, history(plane)]));
    showPlaneButtons([...this.#planes.values()], (plane) => {
      this.#plane = plane;
      this.#field.setImage(plane.image);
      this.#suggest(plane.chosen ?? []);
      this.#requestDraw();
    });
  }

  /** Show these cells without taking it for the viewer's choice. */
  #suggest(ids) {
    this.#suggesting = true;
    if (ids.join() !== this.#choice.ids.join()) this.#choice.set(ids);
    this.#suggesting = false;
  }

  #state() {
    const status = this.#status;
    if (status?.maybeHigh) return ["Line may be high", "armed"];
    if (status?.closed) return ["Ended", ""];
    if (!this.#run && this.#source.readyState === EventSource.OPEN) return ["Waiting for the run", ""];
    if (performance.now() - this.#heardAt > SILENCE) return ["No connection", "unknown"];
    if (!status) return ["Connecting", ""];
    if (!status.armed) return ["Disarmed", "safe"];
    return this.#run.dryRun ? ["Dry run", "safe"] : ["Armed", "armed"];
  }

  #showState() {
    const [text, className] = this.#state();
    this.#commands.offer({ canArm: text === "Disarmed", ended: Boolean(this.#status?.closed) });
    if ($("state").textContent === text) return;
    Object.assign($("state"), { textContent: text, className });
    document.title = `${text} · oasis_rt`;
  }

  #requestDraw() {
    if (this.#drawPending) return;
    this.#drawPending = true;
    requestAnimationFrame(() => {
      this.#drawPending = false;
      if (this.#status) this.#draw(this.#plane, this.#status);
    });
  }

  #draw(plane, status) {
    const present = plane.newest?.ids ?? [];
    if (!plane.chosen) this.#suggest(plane.targets.length ? plane.targets : present.slice(0, FIRST_CHOSEN));
    const known = this.#choice.ids.filter((id) => present.includes(id));
    $("choice-remark").textContent = choiceRemark(this.#choice.ids, known);
    Object.assign(this.#field, { cells: plane.footprints, glow: plane.glow() });
    this.#field.draw();
    this.#drawTimeline(plane, known.slice(0, MOST_TRACES));
    this.#drawFigures(plane, status, present.length);
  }

  #drawFigures(plane, { frames, unanalysed, refused, latency, rules, rulesOff, messages }, cells) {
    const warming = plane.lastFrame < plane.warmUpFrames - 1;
    showTiles([
      ["Frames", count(frames), `${count(refused)} refused; ${count(unanalysed)} blanked, dropped or failed`],
      ["Cells", count(cells), !frames ? "waiting for frames" : warming ? "warming up" : "being followed"],
      triggerTile(rules, this.#run.dryRun),
      ["Median latency", milliseconds(latency.median), `frame period: ${milliseconds(1 / plane.frameRate)}`],
      ["99% latency", milliseconds(latency.p99), `worst: ${milliseconds(latency.worst)}`],
    ]);
    showRules(rules.map((rule) => (rulesOff?.includes(rule.name) ? { ...rule, name: `${rule.name} (off)` } : rule)));
    if (JSON.stringify(messages) !== this.#shownMessages) showMessages(messages); // which would undo a scroll
    this.#shownMessages = JSON.stringify(messages);
  }

  #drawTimeline(plane, ids) {
    const rules = plane.rules.map((rule) => ruleLane(rule, plane.requests(rule.name)));
    const triggers = rules.flatMap((lane) => lane.passed).sort((a, b) => a - b);
    const traces = ids.map((id) => {
      const series = plane.trace(id);
      const range = [series.range[0], Math.max(series.range[1], QUIET_PEAK)];
      const colour = this.#choice.colours.get(id);
      const [deconvolved, marks] = [plane.deconvolved(id), plane.spikeTimes(id)];
      const dff = plane.newest.dffPerUnit[plane.newest.ids.indexOf(id)] * range[1];
      const unit = Number.isFinite(dff) ? `σ, ${fixed(dff, 2)} ΔF/F` : "σ";
      return traceLane({ id, colour, series, deconvolved, range, unit, marks, triggers });
    });
    const measured = (name, key, least, words) => {
      const series = plane.series((block) => (row) => block[key][row]);
      const top = Math.max(series.range[1], least);
      return seriesLane(name, `to ${words(top)}`, series, [0, top]);
    };
    const from = plane.firstFrame / plane.frameRate;
    this.#timeline.span = [from, from + WINDOW];
    this.#timeline.lanes = [
      ...rules,
      ...markLanes(plane.marks),
      ...traces,
      measured("Motion", "shift", 1, (pixels) => `${fixed(pixels, 1)} px`),
      ...(plane.hasFocus ? [measured("Focus", "focus", 1, (change) => fixed(change, 1))] : []),
      measured("Latency", "latency", 0.001, milliseconds),
    ];
    this.#timeline.draw();
  }
}

document.documentElement.classList.add("dark"); // imaging rooms are dark
new Monitor();
