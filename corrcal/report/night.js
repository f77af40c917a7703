"use strict";
const data = JSON.parse(document.getElementById("data").textContent);
const main = document.querySelector("main");
const tip = document.getElementById("tip");
const nTimes = data.times.length;
const nAntennas = data.antennas.length;
const bytes = key => Uint8Array.from(atob(data[key]), letter => letter.charCodeAt(0));
const floats = key => new Float32Array(bytes(key).buffer);
const utc = column => new Date((data.times[column] - 2440587.5) * 864e5).toISOString().slice(0, 19).replace("T", " ");
const sidereal = column => `LST ${data.sidereal_hours[column].toFixed(2)} h`;
const mix = (from, to, share) => from.map((one, i) => one + (to[i] - one) * Math.max(0, Math.min(share, 1)));
const known = values => Array.from(values).filter(Number.isFinite).sort((a, b) => a - b);
const quantile = (sorted, share) => sorted[Math.floor(share * (sorted.length - 1))] ?? NaN;
const mean = values => values.reduce((sum, one) => sum + one, 0) / values.length;
const percent = share => Number.isNaN(share) ? "none" : `${(100 * share).toFixed(1)}%`;
const rounded = value => Number.isNaN(value) ? "none" : String(Number(value.toPrecision(3)));

const WHITE = [255, 255, 255], NONE = [205, 205, 205], GREY = [90, 90, 90], BLUE = [33, 102, 172], RED = [178, 24, 43];
const REASONS = [WHITE, GREY, [150, 110, 60], [0, 0, 0], [213, 94, 0], [86, 180, 233], [0, 158, 115], [120, 60, 160],
  [204, 20, 60], [230, 159, 0], [255, 0, 255], [0, 90, 178], [150, 160, 0], [204, 121, 167], [0, 200, 200]];
const CURVES = [[0, 114, 178], [230, 159, 0], [0, 158, 115], [204, 121, 167], [0, 0, 0]];
const MOST_LABELS = 40;  // with up to so many antennas, every row has its label
const FIRST_ROWS = 12;  // of the table of feeds

// These arrays have the axes feed, time and antenna.
const byAntenna = Object.fromEntries(
  ["flagged", "came_flagged", "antenna_chi2", "amplitude", "phase", "delay"].map(name => [name, floats(name)]));
const reason = bytes("reason");
const overTime = (values, feed, antenna) => data.times.map((_, column) => values[(feed * nTimes + column) * nAntennas + antenna]);

function add(parent, tag, text = "", className = "") {
  return parent.appendChild(Object.assign(document.createElement(tag), { textContent: text, className }));
}

function key(parent, entries) {
  const line = add(parent, "p", "", "key");
  for (const [colour, label] of entries) {
    const entry = add(line, "span");
    add(entry, "i").style.background = `rgb(${colour.map(Math.round)})`;
    entry.append(label);
  }
}

// Return up to `count` places, spread evenly among `length`.
function spread(length, count) {
  const places = Array.from({ length: count }, (_, step) => Math.round(step * (length - 1) / (count - 1)));
  return length <= count ? [...Array(length).keys()] : places;
}

function showTip(event, lines) {
  tip.textContent = lines.join("\n");
  tip.hidden = false;
  tip.style.left = `${Math.max(0, Math.min(event.clientX + 14, innerWidth - tip.offsetWidth - 20))}px`;
  tip.style.top = `${event.clientY + 14}px`;
}

// Draw one picture for each feed, with time along it. `colour` and `words` take a cell's place in the arrays.
function pictures(id, rows, colour, words) {
  const holder = add(main, "div", "", "feeds");
  const labelled = spread(rows.length, rows === data.antennas && rows.length <= MOST_LABELS ? MOST_LABELS : 9);
  holder.id = id;
  data.feeds.forEach((name, feed) => {
    const figure = add(holder, "figure");
    const place = (column, row) => (feed * nTimes + column) * rows.length + row;
    add(figure, "figcaption", name);
    const across = add(figure, "div", "", "across");
    const canvas = add(figure, "canvas");
    const along = add(figure, "div", "", "along");
    for (const row of labelled) add(across, "span", rows[row].split(" ")[0]).style.top = `${100 * (row + 0.5) / rows.length}%`;
    for (const column of spread(nTimes, 4)) add(along, "span", `${utc(column).slice(11)}\n${sidereal(column)}`);
    Object.assign(canvas, { width: nTimes, height: rows.length });
    canvas.style.height = `${Math.max(190, 14 * labelled.length, 2 * rows.length)}px`;
    const image = new ImageData(nTimes, rows.length);
    for (let row = 0; row < rows.length; row++)
      for (let column = 0; column < nTimes; column++)
        image.data.set([...colour(place(column, row)), 255], 4 * (row * nTimes + column));
    canvas.getContext("2d").putImageData(image, 0, 0);
    const cellAt = event => {
      const box = canvas.getBoundingClientRect();
      const cell = (share, n) => Math.max(0, Math.min(Math.floor(share * n), n - 1));
      return [cell((event.clientX - box.left) / box.width, nTimes), cell((event.clientY - box.top) / box.height, rows.length)];
    };
    canvas.onmousemove = event => {
      const [column, row] = cellAt(event);
      showTip(event, [data.files[column] || "no file", `${utc(column)} UTC, ${sidereal(column)}`, `${rows[row]}, ${name}: ${words(place(column, row))}`]);
    };
    canvas.onmouseleave = () => { tip.hidden = true; };
    if (rows === data.antennas) canvas.onclick = event => showFeed(feed, cellAt(event)[1]).scrollIntoView();
  });
}

// Draw each of the `curves` as dots against `x`.
function plot(parent, title, x, xLabel, curves) {
  const figure = add(parent, "figure", "", "plot");
  const values = known(curves.flat());
  const low = values[0];
  const span = values.at(-1) - low || 1;
  add(figure, "figcaption", title);
  const across = add(figure, "div", "", "across");
  const canvas = Object.assign(add(figure, "canvas"), { width: 1000, height: 360 });
  const along = add(figure, "div", "", "along");
  const height = value => 0.95 - 0.9 * (value - low) / span;
  for (const share of values.length ? [0, 0.5, 1] : []) add(across, "span", rounded(low + share * span)).style.top = `${100 * height(low + share * span)}%`;
  for (const place of spread(x.length, 4)) add(along, "span", xLabel(place));
  const pen = canvas.getContext("2d");
  curves.forEach((curve, number) => {
    pen.fillStyle = `rgb(${CURVES[number]})`;
    curve.forEach((value, place) => pen.fillRect(10 + 974 * place / Math.max(x.length - 1, 1), 360 * height(value) - 3, 6, 6));
  });
}

function showFeed(feed, antenna) {
  const holder = document.getElementById("one-feed");
  const nRows = data.megahertz.length;
  const files = data.files_of_spectra;
  holder.replaceChildren();
  add(holder, "h2", `Gains of antenna ${data.antennas[antenna]}, ${data.feeds[feed]}`);
  key(holder, files.map((name, number) => [CURVES[number], name]));
  const plots = add(holder, "div", "", "feeds");
  for (const [name, title] of [["gain_amplitude", "Amplitude"], ["gain_phase", "Phase (°), without the delay"]]) {
    const values = floats(name);
    const start = file => ((feed * nAntennas + antenna) * files.length + file) * nRows;
    const curves = files.map((_, file) => Array.from(values.subarray(start(file), start(file) + nRows)));
    plot(plots, title, data.megahertz, row => `${data.megahertz[row].toFixed(1)} MHz`, curves);
  }
  for (const [name, title] of [["amplitude", "Drift in amplitude (%)"], ["phase", "Drift in phase (°)"]])
    plot(plots, title, data.times, sidereal, [overTime(byAntenna[name], feed, antenna)]);
  return holder;
}

function feedsWorstFirst() {
  const feeds = data.feeds.flatMap((_, feed) => data.antennas.map((_, antenna) => {
    const shares = overTime(byAntenna.flagged, feed, antenna);
    const totals = data.reasons.map(() => 0);
    overTime(reason, feed, antenna).forEach((why, column) => { totals[why] += shares[column] || 0; });
    return {
      feed,
      antenna,
      ours: mean(known(shares)),
      came: mean(known(overTime(byAntenna.came_flagged, feed, antenna))),
      why: totals.indexOf(Math.max(...totals)),
      chi2: quantile(known(overTime(byAntenna.antenna_chi2, feed, antenna)), 0.5),
    };
  }));
  // Shares that round to the same per cent are a tie, which χ² breaks.
  return feeds.sort((a, b) => Math.round(100 * b.ours) - Math.round(100 * a.ours) || (b.chi2 || 0) - (a.chi2 || 0));
}

function tableOfFeeds() {
  const feeds = feedsWorstFirst();
  add(main, "h2", "Feeds, worst first");
  add(main, "p", "Choose a feed here, or in any picture below, to see its gains.");
  const table = add(main, "table");
  const head = add(table, "tr");
  for (const title of ["Antenna", "Feed", "CorrCal flagged", "Mostly as", "Came flagged", "Median χ²/DoF"]) add(head, "th", title);
  feeds.forEach((one, place) => {
    const line = Object.assign(add(table, "tr"), { hidden: place >= FIRST_ROWS });
    add(add(line, "td"), "button", data.antennas[one.antenna]).onclick = () => showFeed(one.feed, one.antenna).scrollIntoView();
    for (const text of [data.feeds[one.feed], percent(one.ours), one.why ? data.reasons[one.why] : "", percent(one.came), rounded(one.chi2)])
      add(line, "td", text);
  });
  if (feeds.length > FIRST_ROWS)
    add(main, "button", `Show all ${feeds.length} feeds`).onclick = event => {
      for (const line of table.rows) line.hidden = false;
      event.target.remove();
    };
  add(main, "section").id = "one-feed";
  const first = feeds.find(one => one.ours + one.came < 0.999) ?? feeds[0];
  showFeed(first.feed, first.antenna);
}

function flags() {
  const ours = byAntenna.flagged;
  const came = byAntenna.came_flagged;
  const present = [...new Set(reason).add(0)].sort((a, b) => a - b);
  add(main, "h2", "What CorrCal flagged: antennas against time (UTC)");
  add(main, "p", "The colour is the commonest reason, and is paler where only part of the band is flagged. Point at a cell for its file.");
  key(main, [...present.map(why => [REASONS[why], why ? data.reasons[why] : "nothing"]), [NONE, "no file"]]);
  pictures("flags", data.antennas,
    at => Number.isNaN(ours[at]) ? NONE : mix(WHITE, REASONS[reason[at]], Math.sqrt(ours[at])),
    at => Number.isNaN(ours[at]) ? "no gains" : ours[at] ? `${percent(ours[at])} flagged, ${data.reasons[reason[at]]}` : "nothing flagged");
  if (!came.some(share => share > 0)) return;
  add(main, "h2", "What came flagged: in the data, by --flags, or by --exclude-antennas");
  key(main, [0, 0.5, 1].map(share => [mix(WHITE, GREY, share), `${100 * share}%`]));
  pictures("came-flagged", data.antennas, at => Number.isNaN(came[at]) ? NONE : mix(WHITE, GREY, came[at]), at => percent(came[at]));
}

// The colours span the values' own range, on a logarithmic scale.
function chiSquared(id, title, rows, values) {
  const sorted = known(values).filter(value => value > 0);
  const low = quantile(sorted, 0.02);
  const range = Math.max(quantile(sorted, 0.98) / low, 1.5);
  const colour = value => Number.isNaN(value) ? NONE : mix(WHITE, RED, Math.log(value / low) / Math.log(range));
  const steps = sorted.length ? [0, 0.25, 0.5, 0.75, 1].map(share => low * range ** share) : [];
  add(main, "h2", title);
  key(main, [...steps.map(value => [colour(value), rounded(value)]), [NONE, "none"]]);
  pictures(id, rows, at => colour(values[at]), at => rounded(values[at]));
}

function drift(name, unit) {
  const values = byAntenna[name];
  const limit = Number((quantile(known(values.map(Math.abs)), 0.99) || 1).toPrecision(1));
  const colour = value => Number.isNaN(value) ? NONE : mix(WHITE, value < 0 ? BLUE : RED, Math.abs(value) / limit);
  add(main, "h2", `Drift in ${name}, from each antenna's usual value`);
  key(main, [...[-1, -0.5, 0, 0.5, 1].map(share => [colour(share * limit), `${share * limit}${unit}`]), [NONE, "none"]]);
  pictures(name, data.antennas, at => colour(values[at]), at => Number.isNaN(values[at]) ? "none" : values[at].toPrecision(2) + unit);
}

function folded(id, title, lines) {
  if (!lines.length) return;
  const details = add(document.querySelector("header"), "details");
  add(details, "summary", title);
  const list = Object.assign(add(details, "ul"), { id });
  for (const line of lines) add(list, "li", line);
}

document.title = document.querySelector("h1").textContent = `${data.telescope}, from ${utc(0)} UTC`;
document.getElementById("verdict").textContent = data.verdict;
folded("lines", "Summary", data.lines);
folded("warnings", `Warnings (${data.warnings.length})`, data.warnings);
tableOfFeeds();
flags();
chiSquared("antenna-chi2", "χ²/DoF of each feed", data.antennas, byAntenna.antenna_chi2);
chiSquared("chi2", "χ²/DoF: frequency (MHz) against time", data.megahertz.map(one => `${one.toFixed(1)} MHz`), floats("chi2"));
drift("amplitude", "%");
drift("phase", "°");
drift("delay", " ns");
