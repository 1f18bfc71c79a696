// Drawing on the two canvases. Lengths are CSS pixels, and times are seconds within a trial.
"use strict";

const INK = "#1d2733", MUTED = "#5b6673", RULE = "#c5ccd4";
const FONT = "12px system-ui, 'Segoe UI', Helvetica, Arial, sans-serif";
const MOST_TICKS = 25000; // with more spikes in view, the raster shades pixels by their counts

/** The first index in [low, high) whose value is at least `value`. */
function search(values, value, low, high) {
  while (low < high) {
    const middle = (low + high) >> 1;
    if (values[middle] < value) low = middle + 1;
    else high = middle;
  }
  return low;
}

/** The smallest round number that is at least `value`. */
function roundUp(value, leads) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * leads.find((lead) => lead * power >= value * (1 - 1e-9));
}

const brief = (value) => String(Number(value.toPrecision(3)));

/** A cleared context at the screen's resolution. */
function prepare(canvas, height) {
  const ratio = window.devicePixelRatio || 1, width = canvas.clientWidth;
  canvas.style.height = `${height}px`;
  canvas.width = Math.round(width * ratio);
  canvas.height = Math.round(height * ratio);
  const pen = canvas.getContext("2d");
  pen.scale(ratio, ratio);
  pen.fillStyle = "white";
  pen.fillRect(0, 0, width, height);
  pen.font = FONT;
  pen.textBaseline = "middle";
  return pen;
}

function write(pen, text, x, y, align, color, room = Infinity) {
  const letters = [...text];
  for (let kept = Math.min(letters.length, 80); pen.measureText(text).width > room && kept > 2; ) {
    kept -= 1;
    text = `${letters.slice(0, kept >> 1).join("")}…${letters.slice(-Math.ceil(kept / 2)).join("")}`;
  }
  pen.textAlign = align;
  pen.fillStyle = color;
  pen.fillText(text, x, y);
}

/** Where the panels go: {left, width, height, panels: [{top, height}], raster}. */
function layOut(data, fullWidth) {
  const count = data.populations.length, units = data.units.length;
  const longest = data.units.reduce((most, name) => Math.max(most, name.length), 0);
  const left = Math.min(Math.max(44, 7 * longest + 12), fullWidth < 600 ? 64 : 120);
  const each = count === 1 ? 170 : count <= 3 ? 96 : count <= 8 ? 54 : 28, gap = 22;
  const panels = data.populations.map((_, k) => ({ top: gap + k * (each + gap), height: each }));
  const raster = { top: count * (each + gap) + gap, height: Math.min(Math.max(15 * units, 30), 320) };
  return { left, width: Math.max(fullWidth - left - 14, 20), panels, raster, height: raster.top + raster.height + 46 };
}

/** One population's curves in the window, with bins averaged until each is a pixel or wider. */
function visibleCurves(data, population, trial, start, stop, pixels) {
  const offset = data.binStarts[trial], bins = data.binStarts[trial + 1] - offset;
  const merged = Math.max(1, Math.ceil((stop - start) / data.bin / pixels - 1e-9));
  const first = Math.floor(start / data.bin / merged) * merged;
  const last = Math.min(Math.ceil(stop / data.bin), bins);
  const edges = [], curves = data.curves[population].map(() => []);
  for (let bin = first; bin < last; bin += merged) {
    const end = Math.min(bin + merged, bins);
    if (bin === first) edges.push(bin * data.bin);
    edges.push(end * data.bin);
    data.curves[population].forEach((values, k) => {
      let sum = 0;
      for (let index = offset + bin; index < offset + end; index++) sum += values[index];
      curves[k].push(sum / (end - bin));
    });
  }
  return { edges, curves, merged };
}

function strokeSteps(pen, edges, values, x, y) {
  const isWide = x(edges[1]) - x(edges[0]) > 4;
  pen.beginPath();
  values.forEach((value, k) => {
    const from = isWide ? x(edges[k]) : x((edges[k] + edges[k + 1]) / 2);
    if (Number.isFinite(values[k - 1])) pen.lineTo(from, y(value));
    else pen.moveTo(from, y(value));
    if (isWide) pen.lineTo(x(edges[k + 1]), y(value));
  });
  pen.lineJoin = "round";
  pen.stroke();
}

function drawRates(pen, data, layout, view, population, x) {
  const { top, height } = layout.panels[population], color = data.colors[population];
  const { edges, curves, merged } = visibleCurves(data, population, view.trial, view.start, view.stop, layout.width);
  const [rate, lower, upper] = curves;
  const peak = curves.flat().reduce((most, value) => (value > most ? value : most), 1e-3);
  const ceiling = roundUp(peak, [1, 1.5, 2, 3, 4, 5, 6, 8, 10]);
  const y = (value) => top + height * (1 - value / ceiling);
  for (const level of height > 60 ? [0, ceiling / 2, ceiling] : [0, ceiling]) {
    pen.fillStyle = level ? "#eceff2" : RULE;
    pen.fillRect(layout.left, Math.round(y(level)), layout.width, 1);
    write(pen, brief(level), layout.left - 6, y(level), "right", MUTED);
  }
  pen.font = `600 ${FONT}`;
  write(pen, `${data.populations[population]} (Hz)`, layout.left, top - 8, "left", color, layout.width);
  pen.font = FONT;

  pen.save();
  pen.beginPath();
  pen.rect(layout.left, top - 1, layout.width, height + 2);
  pen.clip();
  pen.fillStyle = `${color}45`;
  upper?.forEach((value, k) => {
    const [from, to] = [edges[k], edges[k + 1]].map((time) => Math.round(x(time)));
    pen.fillRect(from, y(value), to - from, y(lower[k]) - y(value));
  });
  pen.strokeStyle = color;
  // A wide line through a thousand jagged points is slow to draw.
  pen.lineWidth = rate.length > 300 ? 1 / (window.devicePixelRatio || 1) : 1.4;
  strokeSteps(pen, edges, rate, x, y);
  pen.restore();
  return merged;
}

/** Shade each pixel of each row by its spikes, for windows with too many to draw singly. */
function shadeSpikes(pen, data, layout, first, last, view) {
  const columns = Math.ceil(layout.width), rows = data.units.length;
  const counts = new Uint32Array(columns * rows), { times, rows: rowOf } = data;
  const start = view.start, scale = (columns - 1e-6) / (view.stop - start);
  for (let k = first; k < last; k++) counts[rowOf[k] * columns + (((times[k] - start) * scale) | 0)]++;
  const full = Math.max(1, (2.5 * (last - first)) / counts.length);
  const sheet = Object.assign(document.createElement("canvas"), { width: columns, height: rows });
  const image = new ImageData(columns, rows), pixels = image.data;
  for (let row = 0; row < rows; row++) {
    const color = parseInt(data.colors[data.groups[row]].slice(1), 16);
    for (let k = row * columns; k < (row + 1) * columns; k++) {
      pixels[4 * k] = color >> 16;
      pixels[4 * k + 1] = (color >> 8) & 255;
      pixels[4 * k + 2] = color & 255;
      pixels[4 * k + 3] = (255 * counts[k]) / full;
    }
  }
  sheet.getContext("2d").putImageData(image, 0, 0);
  pen.imageSmoothingEnabled = rows > layout.raster.height;
  pen.drawImage(sheet, layout.left, layout.raster.top, layout.width, layout.raster.height);
}

function drawRaster(pen, data, layout, view, x) {
  const { top, height } = layout.raster, pitch = height / data.units.length;
  const [low, high] = [data.spikeStarts[view.trial], data.spikeStarts[view.trial + 1]];
  const first = search(data.times, view.start, low, high);
  const last = search(data.times, view.stop + 1e-9, low, high);
  if (last - first > MOST_TICKS) shadeSpikes(pen, data, layout, first, last, view);
  else {
    const tall = Math.max(1.5, 0.75 * pitch);
    data.colors.forEach((color, group) => {
      pen.fillStyle = color;
      for (let k = first; k < last; k++) {
        const row = data.rows[k];
        if (data.groups[row] !== group) continue;
        pen.fillRect(x(data.times[k]) - 0.6, top + (row + 0.5) * pitch - tall / 2, 1.2, tall);
      }
    });
  }
  write(pen, "Units", layout.left, top - 7, "left", MUTED);
  for (let row = 0; row < data.units.length; row += Math.ceil(14 / pitch)) {
    write(pen, data.units[row], layout.left - 6, top + (row + 0.5) * pitch, "right", MUTED, layout.left - 8);
  }
  return last - first;
}

function drawTimeAxis(pen, layout, view, x) {
  const base = layout.raster.top + layout.raster.height + 2;
  const step = roundUp(((view.stop - view.start) * 70) / layout.width, [1, 2, 5, 10]);
  const decimals = Math.max(0, -Math.floor(Math.log10(step) + 1e-9));
  pen.fillStyle = RULE;
  pen.fillRect(layout.left, base, layout.width, 1);
  for (let k = Math.ceil(view.start / step - 1e-9); k * step <= view.stop + 1e-9; k++) {
    const text = (k * step).toFixed(decimals), half = pen.measureText(text).width / 2;
    pen.fillStyle = RULE;
    pen.fillRect(x(k * step) - 0.5, base, 1, 5);
    write(pen, text, Math.min(x(k * step), layout.left + layout.width + 14 - half), base + 14, "center", MUTED);
  }
  write(pen, "Time (s)", layout.left + layout.width / 2, base + 31, "center", INK);
}

/** Draw the window, and return how many spikes it holds and how many bins were averaged. */
function drawWindow(canvas, data, layout, view) {
  const pen = prepare(canvas, layout.height);
  const x = (time) => layout.left + (layout.width * (time - view.start)) / (view.stop - view.start);
  const [merged] = data.populations.map((_, k) => drawRates(pen, data, layout, view, k, x));
  drawTimeAxis(pen, layout, view, x);
  return { merged, spikes: drawRaster(pen, data, layout, view, x) };
}

/** The whole trial's activity, each population at its own scale. */
function drawOverview(canvas, data, trial) {
  const height = 40, pen = prepare(canvas, height), width = canvas.clientWidth;
  const duration = data.durations[trial];
  data.colors.forEach((color, population) => {
    const { edges, curves } = visibleCurves(data, population, trial, 0, duration, width / 2);
    const peak = curves[0].reduce((most, value) => (value > most ? value : most), 1e-9);
    pen.strokeStyle = `${color}b0`;
    strokeSteps(pen, edges, curves[0], (time) => (width * time) / duration, (value) => height - 2 - ((height - 5) * value) / peak);
  });
}
