"use strict";
const data = JSON.parse(document.getElementById("data").textContent);
const main = document.querySelector("main");
const tip = document.getElementById("tip");
const nTimes = data.times.length;
const nAntennas = data.antennas.length;
const bytes = key => Uint8Array.from(atob(data[key]), letter => letter.charCodeAt(0));
const floats = key => new Float32Array(bytes(key).buffer);
const utc = column => new Date((data.times[column] - 2440587.5) * 864e5).toISOString().slice(0, 19).replace("T", " ");
const clock = hours => new Date(Math.round(hours * 3600) * 1000).toISOString().slice(11, 19);
const sidereal = column => `LST ${clock(data.sidereal_hours[column])}`;
const megahertz = row => `${data.megahertz[row].toFixed(1)} MHz`;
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
  ["flagged", "came_flagged", "excluded", "antenna_chi2", "amplitude", "amplitude_low", "amplitude_high", "phase", "phase_low",
    "phase_high", "delay"].map(name => [name, floats(name)]));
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

// Label up to four of `length` places along an axis. A label that would repeat the one before is left blank.
function ticks(along, length, label) {
  const labels = spread(length, 4).map(label);
  labels.forEach((text, number) => add(along, "span", text === labels[number - 1] ? "" : text));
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
    ticks(along, nTimes, column => `${utc(column).slice(11)}\n${sidereal(column)}`);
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

// Add a figure with a title and labelled axes, and return its pen. `heights` has each label and its share of the way down.
function frame(parent, title, heights, length, xLabel) {
  const figure = add(parent, "figure", "", "plot");
  add(figure, "figcaption", title);
  const across = add(figure, "div", "", "across");
  const canvas = Object.assign(add(figure, "canvas"), { width: 1000, height: 360 });
  for (const [label, height] of heights) add(across, "span", label).style.top = `${100 * height}%`;
  ticks(add(figure, "div", "", "along"), length, xLabel);
  return canvas.getContext("2d");
}

// Draw each of the `curves`, whose points are pairs of a low and a high value. The axis spans at least `leastSpan`.
function plot(parent, title, xLabel, curves, leastSpan) {
  const values = known(curves.flat(2));
  const span = Math.max(values.at(-1) - values[0], leastSpan(values.at(-1)));
  const low = (values[0] + values.at(-1) - span) / 2;
  const height = value => 0.95 - 0.9 * (value - low) / span;
  const label = value => rounded(Math.abs(value) < span / 1000 ? 0 : value);
  const marks = values.length ? [0, 0.5, 1].map(share => low + share * span) : [];
  const pen = frame(parent, title, marks.map(value => [label(value), height(value)]), curves[0].length, xLabel);
  curves.forEach((curve, number) => {
    pen.fillStyle = `rgb(${CURVES[number]})`;
    curve.forEach(([least, most], place) =>
      pen.fillRect(10 + 974 * place / Math.max(curve.length - 1, 1), 360 * height(most) - 3, 6, 6 + 360 * (height(least) - height(most))));
  });
}

// Return what became of one feed over the night. `ours` is a share of the gains that had data.
function historyOf(feed, antenna) {
  const shares = overTime(byAntenna.flagged, feed, antenna);
  const came = overTime(byAntenna.came_flagged, feed, antenna);
  const totals = data.reasons.map(() => 0);
  overTime(reason, feed, antenna).forEach((why, column) => { totals[why] += shares[column] * (1 - came[column]) || 0; });
  const withData = known(came).reduce((sum, share) => sum + 1 - share, 0);
  const isExcluded = mean(known(overTime(byAntenna.excluded, feed, antenna))) > 0.5;
  return {
    feed,
    antenna,
    ours: withData ? totals.reduce((sum, one) => sum + one) / withData : 0,
    came: mean(known(came)),
    why: withData ? totals.some(Boolean) ? data.reasons[totals.indexOf(Math.max(...totals))] : "" : isExcluded ? "excluded" : "no data",
    chi2: quantile(known(overTime(byAntenna.antenna_chi2, feed, antenna)), 0.5),
    hasGains: overTime(byAntenna.amplitude, feed, antenna).some(Number.isFinite),
  };
}

function showFeed(feed, antenna) {
  const holder = document.getElementById("one-feed");
  const nRows = data.megahertz.length;
  const files = data.files_of_spectra;
  const history = historyOf(feed, antenna);
  holder.replaceChildren();
  add(holder, "h2", `Gains of antenna ${data.antennas[antenna]}, ${data.feeds[feed]}`);
  if (!history.hasGains) {
    add(holder, "p", `This feed has no gains at any time. The reason: ${history.why}.`);
    return holder;
  }
  if (data.reference[antenna]) add(holder, "p", "This is the reference antenna, so its phase is zero by definition.");
  add(holder, "p", "A spectrum is the mean of a file's times. A bar of the drifts spans every integration that it stands for.");
  key(holder, files.map((name, number) => [CURVES[number], name]));
  const plots = add(holder, "div", "", "feeds");
  const bySpectrum = [["gain_amplitude", "Amplitude", top => top / 50], ["gain_phase", "Phase (°), without the delay", () => 2]];
  for (const [name, title, leastSpan] of bySpectrum) {
    const values = floats(name);
    const start = file => ((feed * nAntennas + antenna) * files.length + file) * nRows;
    const curves = files.map((_, file) => Array.from(values.subarray(start(file), start(file) + nRows), value => [value, value]));
    if (known(curves.flat(2)).length) plot(plots, title, megahertz, curves, leastSpan);
  }
  for (const [name, title] of [["amplitude", "Drift in amplitude (%)"], ["phase", "Drift in phase (°)"]]) {
    const [lows, highs] = ["low", "high"].map(end => overTime(byAntenna[`${name}_${end}`], feed, antenna));
    plot(plots, title, sidereal, [lows.map((least, column) => [least, highs[column]])], () => 2);
  }
  return holder;
}

function feedsWorstFirst() {
  const feeds = data.feeds.flatMap((_, feed) => data.antennas.map((_, antenna) => historyOf(feed, antenna)));
  // Shares that round to the same per cent are a tie, which χ² breaks. A feed that came wholly flagged follows the dead.
  const rank = one => one.hasGains || one.ours ? Math.round(100 * one.ours) : 99.5;
  return feeds.sort((a, b) => rank(b) - rank(a) || (b.chi2 || 0) - (a.chi2 || 0));
}

function tableOfFeeds() {
  const feeds = feedsWorstFirst();
  add(main, "h2", "Feeds, worst first");
  add(main, "p", "Choose a feed here, or in any picture below, to see its gains.");
  const table = add(main, "table");
  const head = add(table, "tr");
  for (const title of ["Antenna", "Feed", "CorrCal flagged, of its data", "Mostly as", "Came flagged", "Median χ²/DoF"]) add(head, "th", title);
  feeds.forEach((one, place) => {
    const line = Object.assign(add(table, "tr"), { hidden: place >= FIRST_ROWS });
    add(add(line, "td"), "button", data.antennas[one.antenna]).onclick = () => showFeed(one.feed, one.antenna).scrollIntoView();
    for (const text of [data.feeds[one.feed], one.came < 1 ? percent(one.ours) : "", one.why, percent(one.came), rounded(one.chi2)])
      add(line, "td", text);
  });
  if (feeds.length > FIRST_ROWS)
    add(main, "button", `Show all ${feeds.length} feeds`).onclick = event => {
      for (const line of table.rows) line.hidden = false;
      event.target.remove();
    };
  add(main, "section").id = "one-feed";
  const first = feeds.find(one => one.hasGains) ?? feeds[0];
  showFeed(first.feed, first.antenna);
}

// Draw the share of the gains that has each of these reasons, as stacked bars against frequency.
function flagsByFrequency(id, title, reasons) {
  const shares = floats("by_band");
  const nRows = data.megahertz.length;
  const ofReason = (feed, why) => shares.subarray((feed * data.reasons.length + why) * nRows).subarray(0, nRows);
  const present = reasons.filter(why => data.feeds.some((_, feed) => ofReason(feed, why).some(Boolean)));
  add(main, "h2", title);
  if (!present.length) return add(main, "p", "Nothing.");
  key(main, present.map(why => [REASONS[why], data.reasons[why]]));
  const holder = Object.assign(add(main, "div", "", "feeds"), { id });
  data.feeds.forEach((name, feed) => {
    const pen = frame(holder, name, [["100%", 0], ["50%", 0.5], ["0", 1]], nRows, megahertz);
    for (let row = 0; row < nRows; row++) {
      const [left, right] = [row, row + 1].map(edge => Math.round(1000 * edge / nRows));
      let top = 360;
      for (const why of present) {
        const height = 360 * ofReason(feed, why)[row];
        pen.fillStyle = `rgb(${REASONS[why]})`;
        pen.fillRect(left, top -= height, right - left, height);
      }
    }
    pen.canvas.onmousemove = event => {
      const row = Math.min(Math.floor(nRows * event.offsetX / pen.canvas.clientWidth), nRows - 1);
      showTip(event, [`${megahertz(row)}, ${name}`, ...present.map(why => `${data.reasons[why]}: ${percent(ofReason(feed, why)[row])}`)]);
    };
    pen.canvas.onmouseleave = () => { tip.hidden = true; };
  });
}

function flags() {
  const ours = byAntenna.flagged;
  const came = byAntenna.came_flagged;
  const present = [...new Set(reason).add(0)].sort((a, b) => a - b);
  add(main, "h2", "What CorrCal flagged: antennas against time (UTC)");
  add(main, "p", "The colour is the commonest reason, and is paler where only part of the band is flagged. Point at a cell for its file.");
  key(main, [...present.map(why => [REASONS[why], why ? data.reasons[why] : "nothing"]), [NONE, "no file, or it all came flagged"]]);
  const words = at => {
    if (came[at] === 1) return byAntenna.excluded[at] > 0.5 ? "excluded" : "it all came flagged";
    if (Number.isNaN(ours[at])) return "no gains";
    return ours[at] ? `${percent(ours[at])} of its data flagged, ${data.reasons[reason[at]]}` : "CorrCal flagged nothing";
  };
  pictures("flags", data.antennas,
    at => Number.isNaN(ours[at]) || came[at] === 1 ? NONE : mix(WHITE, REASONS[reason[at]], Math.sqrt(ours[at])), words);
  const reasons = [...data.reasons.keys()].slice(1);
  flagsByFrequency("flags-by-frequency", "What CorrCal flagged, against frequency", reasons.filter(why => !data.given.includes(why)));
  if (!came.some(share => share > 0)) return;
  add(main, "h2", "What came flagged: in the data, by --flags, or by --exclude-antennas");
  key(main, [0, 0.5, 1].map(share => [mix(WHITE, GREY, share), `${100 * share}%`]));
  pictures("came-flagged", data.antennas, at => Number.isNaN(came[at]) ? NONE : mix(WHITE, GREY, came[at]), at => percent(came[at]));
  flagsByFrequency("came-by-frequency", "What came flagged, against frequency", data.given);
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
  const limit = Number((quantile(known(values.map(Math.abs)), 0.999) || 1).toPrecision(1));
  const colour = value => Number.isNaN(value) ? NONE : mix(WHITE, value < 0 ? BLUE : RED, Math.abs(value) / limit);
  add(main, "h2", `Drift in ${name}, at its farthest from each antenna's usual value`);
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
Object.assign(document.getElementById("verdict"), { textContent: data.verdict, className: data.is_good ? "good" : "bad" });
folded("lines", "Summary", data.lines);
folded("warnings", `Warnings (${data.warnings.length})`, data.warnings);
tableOfFeeds();
flags();
chiSquared("antenna-chi2", "χ²/DoF of each feed", data.antennas, byAntenna.antenna_chi2);
chiSquared("chi2", "χ²/DoF: frequency (MHz) against time", data.megahertz.map((_, row) => megahertz(row)), floats("chi2"));
drift("amplitude", "%");
drift("phase", "°");
drift("delay", " ns");
