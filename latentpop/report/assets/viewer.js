// Unpacks what viewer.py wrote, and moves a window over it by mouse, touch or keyboard.
"use strict";

const FIRST_SPAN = 10, LEAST_SPAN = 0.01; // s
const element = (id) => document.getElementById(id);

async function unpack(text) {
  const binary = atob(text), packed = new Uint8Array(binary.length);
  for (let k = 0; k < binary.length; k++) packed[k] = binary.charCodeAt(k);
  const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate"));
  const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
  const size = bytes.length / 4, values = new Uint32Array(size);
  for (let k = 0; k < size; k++) {
    values[k] = bytes[k] | (bytes[size + k] << 8) | (bytes[2 * size + k] << 16) | (bytes[3 * size + k] << 24);
  }
  return values;
}

function startsOf(counts) {
  let total = 0;
  return [0, ...counts.map((count) => (total += count))];
}

async function readData() {
  const { spikes, activity, ...rest } = JSON.parse(element("viewer-data").textContent);
  const spikeStarts = startsOf(spikes.counts), gaps = await unpack(spikes.gaps);
  const times = new Float64Array(gaps.length);
  rest.durations.forEach((duration, trial) => {
    for (let k = spikeStarts[trial], ticks = 0; k < spikeStarts[trial + 1]; k++) {
      times[k] = Math.min((ticks += gaps[k]) * spikes.tick, duration);
    }
  });
  const readCurve = async (text, step) => new Float32Array(await unpack(text)).map((level) => (level ? (level - 1) * step : NaN));
  const curves = await Promise.all(
    activity.curves.map((own, k) => Promise.all(own.map((text) => readCurve(text, activity.steps[k])))),
  );
  const { units, groups } = spikes, rows = await unpack(spikes.rows);
  return { ...rest, units, groups, rows, times, spikeStarts, curves, bin: activity.bin, binStarts: startsOf(activity.counts) };
}

class Viewer {
  constructor(data) {
    this.data = data;
    this.canvas = element("window");
    this.view = { trial: 0, start: 0, stop: Math.min(FIRST_SPAN, data.durations[0]) };
    this.draw();
    this.listenToControls();
    this.listenToPointer();
    new ResizeObserver(() => this.canvas.clientWidth !== this.drawnWidth && this.redraw()).observe(this.canvas);
  }

  get duration() { return this.data.durations[this.view.trial]; }
  get span() { return this.view.stop - this.view.start; }

  show(start, span = this.span) {
    span = Math.min(Math.max(span, LEAST_SPAN), this.duration);
    this.view.start = Math.max(0, Math.min(start, this.duration - span));
    this.view.stop = this.view.start + span;
    this.redraw();
  }

  /** Scale the span, keeping the time at this share of the width in place. */
  zoom(factor, share = 0.5) {
    const span = Math.max(this.span * factor, LEAST_SPAN);
    this.show(this.view.start + share * (this.span - span), span);
  }

  pan(share) { this.show(this.view.start + share * this.span); }

  choose(trial) {
    if (!(trial in this.data.durations) || !element("trial")) return;
    const wasWhole = this.span >= this.duration - 1e-9;
    this.view.trial = element("trial").selectedIndex = trial;
    this.show(this.view.start, wasWhole ? Math.max(this.span, FIRST_SPAN) : this.span);
  }

  redraw() {
    this.frame ??= requestAnimationFrame(() => {
      this.frame = undefined;
      this.draw();
    });
  }

  draw() {
    const { data, view } = this, width = this.canvas.clientWidth;
    const layout = (this.layout = layOut(data, width));
    const { merged, spikes } = drawWindow(this.canvas, data, layout, view);
    if (width !== this.drawnWidth || view.trial !== this.drawnTrial) {
      element("overview").style.cssText = `margin-left: ${layout.left}px; width: ${layout.width}px`;
      drawOverview(element("whole"), data, view.trial);
      [this.drawnWidth, this.drawnTrial] = [width, view.trial];
    }
    const percent = (time) => `${(100 * time) / this.duration}%`;
    Object.assign(element("lens").style, { left: percent(view.start), width: percent(this.span) });
    const seconds = (time) => Number(time.toFixed(3));
    element("status").textContent = [
      `${seconds(view.start)} to ${seconds(view.stop)} s of ${seconds(this.duration)} s`,
      `${spikes.toLocaleString("en")} spike${spikes === 1 ? "" : "s"}${spikes > MOST_TICKS ? ", shaded by count" : ""}`,
      `${merged > 1 ? "averaged into " : ""}${brief(1000 * merged * data.bin)} ms bins`,
    ].join(" · ");
  }

  listenToControls() {
    const actions = {
      in: () => this.zoom(0.5),
      out: () => this.zoom(2),
      all: () => this.show(0, this.duration),
      earlier: () => this.pan(-0.25),
      later: () => this.pan(0.25),
      first: () => this.show(0),
      last: () => this.show(this.duration),
      previous: () => this.choose(this.view.trial - 1),
      next: () => this.choose(this.view.trial + 1),
    };
    const keys = {
      "+": "in", "=": "in", "-": "out", 0: "all", ArrowLeft: "earlier", ArrowRight: "later",
      Home: "first", End: "last", p: "previous", n: "next",
    };
    for (const button of document.querySelectorAll("[data-action]")) {
      button.addEventListener("click", actions[button.dataset.action]);
    }
    element("trial")?.addEventListener("change", (event) => this.choose(event.target.selectedIndex));
    element("viewer").addEventListener("keydown", (event) => {
      if (!keys[event.key] || event.ctrlKey || event.metaKey || event.altKey) return;
      if (event.target === element("trial")) return;
      event.preventDefault();
      actions[keys[event.key]]();
    });
  }

  listenToPointer() {
    const { canvas } = this, overview = element("overview");
    const shareAt = (event) => (event.offsetX - this.layout.left) / this.layout.width;
    // The wheel scrolls the page until the plot is clicked; a pinch arrives as a wheel with Ctrl.
    canvas.addEventListener("wheel", (event) => {
      if (!event.ctrlKey && !event.metaKey && document.activeElement !== canvas) return;
      event.preventDefault();
      const pixels = event.deltaMode ? 30 : 1;
      if (Math.abs(event.deltaX) > Math.abs(event.deltaY)) this.pan((pixels * event.deltaX) / this.layout.width);
      else this.zoom(Math.exp((pixels * event.deltaY) / 300), shareAt(event));
    }, { passive: false });

    let held;
    canvas.addEventListener("pointerdown", (event) => {
      canvas.setPointerCapture(event.pointerId);
      held = this.view.start + shareAt(event) * this.span;
    });
    canvas.addEventListener("pointermove", (event) => {
      if (canvas.hasPointerCapture(event.pointerId)) this.show(held - shareAt(event) * this.span);
      else element("readout").textContent = this.describe(shareAt(event), event.offsetY);
    });
    canvas.addEventListener("pointerleave", () => (element("readout").textContent = ""));

    const centre = (event) => {
      const box = overview.getBoundingClientRect();
      this.show((this.duration * (event.clientX - box.left)) / box.width - this.span / 2);
    };
    overview.addEventListener("pointerdown", (event) => {
      overview.setPointerCapture(event.pointerId);
      centre(event);
    });
    overview.addEventListener("pointermove", (event) => overview.hasPointerCapture(event.pointerId) && centre(event));
  }

  /** The rate or the unit under the pointer. */
  describe(share, y) {
    const { data, layout, view } = this, time = view.start + share * this.span;
    if (share < 0 || share >= 1) return "";
    const holds = ({ top, height }) => y >= top && y < top + height;
    if (holds(layout.raster)) {
      const row = Math.floor(((y - layout.raster.top) / layout.raster.height) * data.units.length);
      return `${time.toFixed(3)} s · unit ${data.units[row]} in ${data.populations[data.groups[row]]}`;
    }
    const population = layout.panels.findIndex(holds);
    const bin = data.binStarts[view.trial] + Math.floor(time / data.bin);
    if (population < 0 || bin >= data.binStarts[view.trial + 1]) return "";
    const [rate, lower, upper] = data.curves[population].map((values) => brief(values[bin]));
    return `${time.toFixed(3)} s · ${data.populations[population]} ${rate} Hz${upper ? ` (${lower} to ${upper})` : ""}`;
  }
}

readData().then(
  (data) => new Viewer(data),
  (error) => {
    element("status").textContent = "This browser cannot unpack the spikes. Open the page in a newer one.";
    throw error;
  },
);
