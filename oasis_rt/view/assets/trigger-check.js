// Were the triggers real? For each rule: pictures of frames that fired it, and its rate against motion.

const CLOSE_UP_SIDE = 84;

/** The frame above and its change from rest below, each with the outline of the cell that fired. */
function closeUpFigure({ frame, cell, box, shape, image, change }, byId, frameRate) {
  const canvas = element("canvas");
  const { context } = freshContext(canvas, { width: CLOSE_UP_SIDE, height: 2 * CLOSE_UP_SIDE + 2 });
  const [top, left, height, width] = box;
  const [across, down] = [CLOSE_UP_SIDE / width, CLOSE_UP_SIDE / height];
  [image, change].forEach((levels, row) => {
    const y = row * (CLOSE_UP_SIDE + 2);
    context.drawImage(greyBitmap(levels, shape[1], shape[0]), 0, y, CLOSE_UP_SIDE, CLOSE_UP_SIDE);
    const view = { across, down, left: -left * across, top: y - top * down };
    if (byId.get(cell)?.outline) strokeOutline(context, byId.get(cell), view, PALETTE[1], 1);
  });
  const caption = element("figcaption", { className: "muted" }, `${clock(frame / frameRate, 1)} · #${cell}`);
  return element("figure", { title: `Frame ${frame}, cell ${cell}` }, canvas, caption);
}

/** A bar for each class of frames, from the stillest to those that moved most. */
function motionTable({ name, unit, classes }) {
  const highest = Math.max(...classes.map((each) => each.perMinute));
  const row = ({ upTo, share, triggers, perMinute }) => {
    const bar = element("meter", { max: highest, value: perMinute });
    const size = `${Number(upTo.toPrecision(2))} ${unit}`;
    const frames = `${Math.round(100 * share)}%`;
    return tableRow("td", [`to ${size}`, frames, count(triggers), fixed(perMinute, 1), bar]);
  };
  const head = tableRow("th", [`${name} in a frame`, "Frames", "Triggers", "Per minute", ""]);
  return element("table", {}, head, ...classes.map(row));
}

function showTriggerChecks({ rules, frameRate }, byId) {
  const part = ({ name, pictures, motion }) => {
    const figures = pictures.map((picture) => closeUpFigure(picture, byId, frameRate));
    const halves = [
      element("div", { className: "close-ups" }, ...figures),
      element("div", {}, ...motion.map(motionTable)),
    ];
    const check = element("div", { className: "check" }, ...halves);
    return element("div", { className: "part" }, element("b", {}, name), check);
  };
  const fired = rules.filter(({ pictures, motion }) => pictures.length || motion.length);
  $("checks").hidden = !fired.length;
  $("check-list").replaceChildren(...fired.map(part));
}
