// The timeline of every product and the search for one, from what report/explorer.py packed. It writes text only, never markup.
(async () => {
  const part = (name) => document.getElementById(`explorer-${name}`);
  const root = document.getElementById("explorer");
  if (!root || !window.DecompressionStream) return;

  // ---- The products
  const legend = JSON.parse(root.dataset.legend);
  const { n, modes: MODES, groups, verdicts, states, tolerance } = legend;
  const [NAME_LENGTH, NO_NUMBER, DAY] = [94, -(2 ** 31), 864e5];
  const text = atob(root.dataset.packed);
  const packed = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) packed[i] = text.charCodeAt(i);
  const inflated = new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate"));
  const bytes = new Uint8Array(await new Response(inflated).arrayBuffer());
  const column = {};
  legend.columns.forEach((name, at) => {
    const values = (column[name] = new Int32Array(n));
    for (let i = 0, p = (NAME_LENGTH + 4 * at) * n; i < n; i++, p++)
      values[i] = bytes[p] | (bytes[p + n] << 8) | (bytes[p + 2 * n] << 16) | (bytes[p + 3 * n] << 24);
  });
  for (const [name, base] of Object.entries(legend.relative)) column[base].forEach((value, i) => (column[name][i] += value));
  const nameOf = (i) => String.fromCharCode(...Array.from({ length: NAME_LENGTH }, (_, at) => bytes[at * n + i]));
  const time = new Float64Array(n);
  let [first, last] = [Infinity, -Infinity];
  for (let i = 0; i < n; i++) {
    const two = (at) => 10 * bytes[at * n + i] + bytes[(at + 1) * n + i] - 528;
    time[i] = Date.UTC(100 * two(16) + two(18), two(20) - 1, two(22), two(25), two(27), two(29));
    first = Math.min(first, time[i]);
    last = Math.max(last, time[i]);
  }
  const margin = Math.max(0.03 * (last - first), DAY / 24);
  const whole = [first - margin, last + margin];

  // ---- What is chosen: a point is one mode of a product, and `points` holds the product of each
  const STYLES = {
    consistent: ["#0072B2", "dot"], not_auditable: ["#7A8691", "square"], outliers: ["#E69F00", "triangle"],
    other_calibration: ["#CC79A7", "diamond"], unexplained: ["#D55E00", "square"], unreadable: ["#000000", "cross"],
    unfetched: ["#009E73", "cross"], failed_check: ["#7A1F00", "triangle"], replaced: ["#A9B4BE", "diamond"],
  };
  const styleOf = (verdict) => STYLES[verdict] ?? ["#56B4E9", "diamond"];
  let [view, points, values, ranks, range, visible, pinned] = [whole, [], [], [], [0, 0], [], -1];

  function choose() {
    const passes = (key, group) => [group[key], ""].includes(part(key).value);
    const wanted = groups.map((group) => ["level", "satellite", "processing"].every((key) => passes(key, group)));
    const [mode, verdict, quantity] = ["mode", "verdict", "quantity"].map((key) => part(key).value);
    const allowed = states.map((each) => (verdict === "faulty" ? each !== "consistent" : !verdict || each === verdict));
    const [rank, value] = ["verdict", quantity].map((key) => MODES.map((each) => column[`${each} ${key}`]));
    const modes = [...MODES.keys()].filter((m) => !mode || MODES[m] === mode);
    [points, values, ranks] = [[], [], []];
    for (let i = 0; i < n; i++)
      if (wanted[column.group[i]] && allowed[column.state[i]])
        for (const m of modes)
          if (rank[m][i]) {
            points.push(i);
            ranks.push(column.state[i]);
            values.push(value[m][i] === NO_NUMBER ? NaN : value[m][i] / 1000);
          }
    draw();
  }

  // ---- Scales
  const canvas = part("canvas");
  const pen = canvas.getContext("2d");
  const box = { left: 66, right: 0, top: 10, bottom: 0, lane: 0 };
  const isResidual = () => part("quantity").value !== "sig0_cal";
  // Linear about the band and logarithmic beyond, so that 18 dB does not flatten 0.01 dB.
  const bend = (value) => Math.asinh(value / tolerance);
  let warp = bend;
  const xOf = (t) => box.left + ((t - view[0]) / (view[1] - view[0])) * (box.right - box.left);
  const timeAt = (x) => view[0] + ((x - box.left) / (box.right - box.left)) * (view[1] - view[0]);
  const yOf = (value) =>
    Number.isNaN(value) ? box.lane : box.bottom - ((warp(value) - range[0]) / (range[1] - range[0])) * (box.bottom - box.top);

  function timeTicks() {
    const least = (view[1] - view[0]) / Math.max(2, (box.right - box.left) / 95);
    const stamp = (t) => new Date(t).toISOString().replace("T", " ");
    const ticks = [];
    if (least > 14 * DAY) {
      const months = [1, 2, 3, 6, 12, 24, 60].find((each) => each * 30.4 * DAY >= least) ?? 120;
      const year = new Date(view[0]).getUTCFullYear();
      for (let m = 0, t; (t = Date.UTC(year, m)) <= view[1]; m += months) ticks.push([t, stamp(t).slice(0, months < 12 ? 7 : 4)]);
    } else {
      const step = 6e4 * [1, 5, 15, 30, 60, 180, 360, 720, 1440, 2880, 7200, 10080, 20160].find((each) => each * 6e4 >= least);
      for (let t = Math.ceil(view[0] / step) * step; t <= view[1]; t += step)
        ticks.push([t, t % DAY ? stamp(t).slice(11, 16) : stamp(t).slice(0, 10)]);
    }
    return ticks.filter(([t]) => t >= view[0]);
  }

  function valueTicks() {
    if (isResidual()) {
      const sizes = [0.01, 0.1, 1, 10, 100, 1e3, 1e4, 1e5, 1e6, 0.03, 0.3, 3, 30];
      return [0, ...sizes.flatMap((size) => [size, -size])];
    }
    const rough = (range[1] - range[0]) / 6;
    const step = [1, 2, 5, 10].map((each) => each * 10 ** Math.floor(Math.log10(rough))).find((each) => each >= rough);
    return Array.from({ length: 8 }, (_, at) => +((Math.ceil(range[0] / step) + at) * step).toFixed(4));
  }

  // ---- Drawing
  function mark(pen, shape, x, y, size) {
    if (shape === "dot" && size > 2) {
      pen.moveTo(x + size, y);
      return pen.arc(x, y, size, 0, 2 * Math.PI);
    }
    const corners = {
      triangle: [0, -1.3, 1.2, 0.9, -1.2, 0.9], diamond: [0, -1.3, 1.3, 0, 0, 1.3, -1.3, 0],
      cross: [-1.2, -0.8, -0.8, -1.2, 0, -0.4, 0.8, -1.2, 1.2, -0.8, 0.4, 0, 1.2, 0.8, 0.8, 1.2, 0, 0.4, -0.8, 1.2, -1.2, 0.8, -0.4, 0],
    }[shape] ?? [-1, -1, 1, -1, 1, 1, -1, 1];
    pen.moveTo(x + size * corners[0], y + size * corners[1]);
    for (let at = 2; at < corners.length; at += 2) pen.lineTo(x + size * corners[at], y + size * corners[at + 1]);
  }

  function drawAxes(height) {
    pen.font = "12px system-ui, sans-serif";
    pen.textBaseline = "middle";
    const width = box.right - box.left;
    pen.fillStyle = "#E6ECF0";
    if (isResidual()) pen.fillRect(box.left, yOf(tolerance), width, yOf(-tolerance) - yOf(tolerance));
    const write = (words, x, y, align) => {
      [pen.fillStyle, pen.textAlign] = ["#55626E", align];
      pen.fillText(words, x, y);
    };
    const rule = (...rectangle) => {
      pen.fillStyle = "#0000001A";
      pen.fillRect(...rectangle);
    };
    const taken = [];
    for (const value of valueTicks()) {
      const y = Math.round(yOf(value));
      if (y < box.top || y > box.bottom || taken.some((other) => Math.abs(other - y) < 20)) continue;
      taken.push(y);
      rule(box.left, y, width, 1);
      write(String(value).replace("-", "\u2212"), box.left - 6, y, "right");
    }
    rule(box.left, box.lane - 10, width, 1);
    rule(box.left, box.lane + 10, width, 1);
    write("no value", box.left - 6, box.lane, "right");
    for (const [t, label] of timeTicks()) {
      rule(Math.round(xOf(t)), box.top, 1, box.lane + 14 - box.top);
      write(label, Math.min(xOf(t), box.right + 8 - pen.measureText(label).width / 2), height - 10, "center");
    }
    pen.save();
    pen.rotate(-Math.PI / 2);
    write(`${part("quantity").selectedOptions[0].text} (dB)`, -(box.top + box.bottom) / 2, 10, "center");
    pen.restore();
  }

  let placed = { x: [], y: [] };
  function draw() {
    const [width, height, ratio] = [canvas.clientWidth, canvas.clientHeight, window.devicePixelRatio || 1];
    [canvas.width, canvas.height] = [width * ratio, height * ratio];
    pen.scale(ratio, ratio);
    Object.assign(box, { right: width - 10, bottom: height - 52, lane: height - 34 });
    visible = [];
    let [low, high, count, previous] = [Infinity, -Infinity, 0, -1];
    for (let at = 0; at < points.length; at++) {
      const i = points[at];
      if (time[i] < view[0] || time[i] > view[1]) continue;
      visible.push(at);
      if (values[at] < low) low = values[at];
      if (values[at] > high) high = values[at];
      count += i !== previous;
      previous = i;
    }
    warp = isResidual() ? bend : (value) => value;
    if (isResidual()) [low, high] = [Math.min(low, -1.2 * tolerance), Math.max(high, 1.2 * tolerance)];
    else if (low > high) [low, high] = [0, 1];
    const room = Math.max(0.06 * (warp(high) - warp(low)), 0.02);
    range = [warp(low) - room, warp(high) + room];
    drawAxes(height);

    // Of the points in one cell of the screen only the worst is drawn, which bounds the work.
    const size = visible.length > 5000 ? 1.5 : visible.length > 400 ? 2.5 : 3.5;
    const cell = visible.length > 5000 ? 3 : 1;
    const columns = Math.ceil(width / cell) + 1;
    const worst = new Int32Array(columns * (Math.ceil(height / cell) + 1)).fill(-1);
    placed = { x: new Float32Array(points.length), y: new Float32Array(points.length) };
    for (const at of visible) {
      const [x, y] = [(placed.x[at] = xOf(time[points[at]])), (placed.y[at] = yOf(values[at]))];
      const key = Math.floor(y / cell) * columns + Math.floor(x / cell);
      if (worst[key] < 0 || ranks[worst[key]] < ranks[at]) worst[key] = at;
    }
    const byRank = states.map(() => []);
    for (const at of worst) if (at >= 0) byRank[ranks[at]].push(at);
    byRank.forEach((drawn, rank) => {
      const [colour, shape] = styleOf(states[rank]);
      const own = rank && drawn.length < 2000 ? Math.max(size, 3) + 0.5 : size;
      pen.fillStyle = colour;
      for (const at of drawn) {
        pen.beginPath();
        mark(pen, shape, placed.x[at], placed.y[at], own);
        pen.fill();
      }
    });
    for (const at of pinned < 0 ? [] : visible.filter((at) => points[at] === pinned)) {
      pen.beginPath();
      pen.arc(placed.x[at], placed.y[at], 8, 0, 2 * Math.PI);
      pen.stroke();
    }
    const day = (t) => new Date(t).toISOString().slice(0, 16).replace("T", " ");
    part("count").value = `${count.toLocaleString("en")} of ${n.toLocaleString("en")} products, ${day(view[0])} to ${day(view[1])} UTC`;
    const filters = ["level", "satellite", "processing", "mode", "verdict"].filter((key) => part(key).value);
    part("filtered").textContent = `Filter: ${filters.map((key) => part(key).selectedOptions[0].text).join(", ")}. ${part("count").value}.`;
  }

  // ---- Describing a product
  function element(tag, className, ...children) {
    const made = Object.assign(document.createElement(tag), { className });
    made.append(...children);
    return made;
  }

  function describe(i, withMessage) {
    const lines = new Map();
    for (const mode of MODES) {
      const of = (key) => column[`${mode} ${key}`][i];
      if (!of("verdict")) continue;
      const number = (key, label) => (of(key) === NO_NUMBER ? "" : `; ${label} ${(of(key) / 1000).toFixed(3)} dB`);
      const target = groups[column.group[i]].level === "Level 2" ? " of ocean sigma0" : "";
      const size = of("offset") === NO_NUMBER ? "none" : `${of("offset") < 0 ? "" : "+"}${(of("offset") / 1000).toFixed(3)} dB`;
      const line =
        `own offset${target} ${of("by record") ? "differs from record to record" : size}; records ` +
        verdicts[of("verdict") - 1].replace(/^consistent$/, "fit the budget") + (of("cause") ? `, cause ${legend.causes[of("cause") - 1]}` : "") +
        number("median", "median residual") + number("worst", "worst") + number("sig0_cal", "sig0_cal") + "." +
        (withMessage && of("message") ? ` ${legend.messages[of("message") - 1]}` : "");
      lines.set(line, [...(lines.get(line) ?? []), mode.toUpperCase()]);
    }
    const failed = legend.failed[column.failed[i]];
    const remarks = [column.superseded[i] && "Superseded by a later issue.", column.absent[i] && "No longer in the archive."];
    return element(
      "div", "product", element("div", "name", nameOf(i)),
      element("div", "", element("strong", "", states[column.state[i]]), failed ? `. Failed checks: ${failed}.` : ""),
      ...[...lines].map(([line, modes]) => element("div", "", element("strong", "", `${modes.join(" and ")}: `), line)),
      ...remarks.filter(Boolean).map((remark) => element("div", "note", remark)),
    );
  }

  // ---- The search. A date or a time is looked for as names spell it.
  const [finder, MOST_FOUND] = [(name) => document.getElementById(`finder-${name}`), 20];
  let names;
  finder("words").addEventListener("input", ({ target }) => {
    names ??= Array.from({ length: n }, (_, i) => nameOf(i));
    const words = target.value.toUpperCase().replace(/\S*\/(?=S3)|\.SEN3\S*|\.(ZIP|NC)\b|(?<=\d)Z\b|[-:]/g, "").match(/\S+/g);
    const found = words ? [...names.keys()].filter((i) => words.every((word) => names[i].includes(word))) : [];
    // Those sensed then come before those that were only made then.
    const rank = (i) => Number(!words.some((word) => /^\d{6}/.test(word) && names[i].slice(16, 47).includes(word)));
    const ranked = found.map((i) => [rank(i), time[i], i]).sort((a, b) => a[0] - b[0] || a[1] - b[1]);
    finder("results").replaceChildren(...ranked.slice(0, MOST_FOUND).map(([, , i]) => describe(i, true)));
    const more = found.length > MOST_FOUND ? `. The first ${MOST_FOUND} are shown: type more of the name` : "";
    finder("count").value = words ? `${found.length.toLocaleString("en")} of ${n.toLocaleString("en")} products${more}` : "";
    if (words) finder("results").prepend(element("p", "filtered", `Search: ${target.value}. ${finder("count").value}.`));
  });
  [document.getElementById("finder").hidden, finder("absent").hidden] = [false, true];

  // Faulty products come before the consistent products that they are drawn over.
  function near(x, y, reach) {
    const found = [];
    for (const at of visible) {
      const dx = placed.x[at] - x;
      if (dx > reach || dx < -reach) continue;
      const distance = Math.hypot(dx, placed.y[at] - y);
      if (distance <= reach) found.push([distance + (ranks[at] ? 0 : reach / 2), points[at]]);
    }
    return [...new Set(found.sort((a, b) => a[0] - b[0]).map(([, i]) => i))];
  }

  function pin(products) {
    pinned = products[0] ?? -1;
    const more = products.length > 4 ? [element("p", "note", `And ${products.length - 4} more here: zoom in.`)] : [];
    part("details").replaceChildren(...products.slice(0, 4).map((i) => describe(i, true)), ...more);
    draw();
  }

  // ---- Interaction
  function show(from, to) {
    const span = Math.min(Math.max(to - from, 6e5), whole[1] - whole[0]);
    const start = Math.min(Math.max((from + to - span) / 2, whole[0]), whole[1] - span);
    view = [start, start + span];
    part("tip").hidden = true;
    draw();
  }
  const zoom = (factor, about = (view[0] + view[1]) / 2) => show(...view.map((t) => about + (t - about) * factor));
  const pan = (share) => show(...view.map((t) => t + share * (view[1] - view[0])));
  const actions = {
    in: () => zoom(0.4, pinned >= 0 && time[pinned] > view[0] && time[pinned] < view[1] ? time[pinned] : undefined),
    out: () => zoom(2.5), earlier: () => pan(-0.5), later: () => pan(0.5), reset: () => show(...whole),
  };
  for (const [name, action] of Object.entries(actions)) part(name).addEventListener("click", action);

  let pressed = null;
  const [tip, brush] = [part("tip"), part("brush")];
  const release = () => ([pressed, brush.hidden, tip.hidden] = [null, true, true]);
  canvas.addEventListener("pointerdown", (event) => {
    if (event.button) return;
    pressed = event.offsetX;
    canvas.setPointerCapture(event.pointerId);
  });
  canvas.addEventListener("pointermove", ({ offsetX: x, offsetY: y }) => {
    if (pressed !== null) {
      [brush.hidden, tip.hidden] = [false, true];
      Object.assign(brush.style, { left: `${Math.min(x, pressed)}px`, width: `${Math.abs(x - pressed)}px` });
      return;
    }
    const [product] = near(x, y, 10);
    if ((tip.hidden = product === undefined)) return;
    tip.replaceChildren(describe(product, false));
    tip.style.left = `${Math.max(0, Math.min(x - 40, canvas.clientWidth - tip.offsetWidth))}px`;
    tip.style.top = `${y > canvas.clientHeight / 2 ? y - tip.offsetHeight - 14 : y + 14}px`;
  });
  canvas.addEventListener("pointerup", ({ offsetX: x, offsetY: y, pointerType }) => {
    const from = pressed;
    release();
    if (from === null) return;
    if (Math.abs(x - from) > 6) show(timeAt(Math.min(x, from)), timeAt(Math.max(x, from)));
    else pin(near(x, y, pointerType === "touch" ? 20 : 10));
  });
  for (const type of ["pointerleave", "pointercancel"]) canvas.addEventListener(type, release);
  canvas.addEventListener("dblclick", actions.reset);
  canvas.addEventListener("wheel", (event) => {
    if (!event.ctrlKey && !event.metaKey) return; // A plain wheel scrolls the page.
    event.preventDefault();
    zoom(event.deltaY > 0 ? 1.3 : 1 / 1.3, timeAt(event.offsetX));
  }, { passive: false });
  canvas.addEventListener("keydown", (event) => {
    const direction = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    if (!direction || !visible.length) return;
    event.preventDefault();
    const order = [...new Set(visible.map((at) => points[at]))].sort((a, b) => time[a] - time[b]);
    pin([order[Math.max(0, Math.min(order.indexOf(pinned) + direction, order.length - 1))]]);
  });

  const distinct = (key) => [...new Set(groups.map((group) => group[key]))].sort();
  for (const key of ["level", "satellite", "processing"]) for (const value of distinct(key)) part(key).add(new Option(value));
  part("level").parentElement.hidden = distinct("level").length < 2;
  part("processing").addEventListener("change", ({ target }) => {
    part("level").value = groups.find((group) => group.processing === target.value)?.level ?? part("level").value;
  });
  part("level").addEventListener("change", () => (part("processing").value = ""));
  states.forEach((verdict, rank) => {
    if (!column.state.includes(rank)) return;
    part("verdict").add(new Option(verdict));
    const swatch = Object.assign(document.createElement("canvas"), { width: 28, height: 28 });
    const small = swatch.getContext("2d");
    small.fillStyle = styleOf(verdict)[0];
    mark(small, styleOf(verdict)[1], 14, 14, 9);
    small.fill();
    part("key").append(element("span", "", swatch, verdict));
  });
  root.addEventListener("change", choose);
  new ResizeObserver(draw).observe(canvas);  // It has no size until its section is unfolded.
  [root.hidden, part("absent").hidden] = [false, true];
  choose();
})();
