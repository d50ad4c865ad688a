// Plays trajectories in the frame that the reader picks. It draws on a plain canvas: Plotly redraws
// a whole figure to move one marker, which is too slow for a path of many revolutions.
const PLAY_S = 24; // the whole flight, at 1×
const TRAIL = 0.04; // of the flight: the bright part behind the spacecraft
const MINOR = 0.001; // of the greatest burn: a lesser one is a trim, and gets no label
const MAX_LABELS = 12; // of burns: the rest are left to the timeline
const INK = { runs: ["#60a5fa", "#f472b6"], burn: "#fb923c", eclipse: "#c4b5fd", flyby: "#34d399", text: "#cbd5e1", faint: "#7c8aa3", grid: "#1a2540" };
const titled = (name) => name[0].toUpperCase() + name.slice(1);
const rounded = (number, digits) => number.toLocaleString("en", Math.abs(number) >= 10 ** digits ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: digits });

class Player {
  constructor(root) {
    const { frames, paths, bare } = JSON.parse(root.querySelector(".playback").textContent);
    Object.assign(this, { root, frames, bare, camera: new Camera(), flights: paths.map((path) => new Flight(path)) });
    [this.canvas, this.slider, this.button] = ["canvas", "input", ".play"].map((name) => root.querySelector(name));
    this.still = document.createElement("canvas"); // what does not change with time
    this.time = this.duration = Math.max(...this.flights.map((flight) => flight.duration));
    this.listen();
  }

  listen() {
    const { root, canvas, camera } = this;
    const on = (name, type, act) => root.querySelectorAll(name).forEach((part) => part.addEventListener(type, (event) => act(part, event), { passive: false }));
    on(".frame", "change", () => this.enterFrame());
    on("input", "input", (slider) => this.seek(slider.valueAsNumber));
    on(".play", "click", () => this.play(!this.playing));
    on("[data-seconds]", "click", (mark) => (this.play(false), this.seek(Number(mark.dataset.seconds))));
    on("[data-view]", "click", (button) => (camera.turn(...VIEWS[button.dataset.view]), this.fit()));
    on("[data-zoom]", "click", (button) => {
      const craft = camera.pixel(this.flights[0].at(this.frame, this.time).craft);
      camera.zoom(Number(button.dataset.zoom), camera.beyond(craft) ? [camera.width / 2, camera.height / 2] : craft);
      this.redraw(true);
    });
    on("canvas", "dblclick", () => this.fit());
    on("canvas", "wheel", (_, event) => {
      if (!event.ctrlKey && !event.metaKey) return; // the page scrolls
      event.preventDefault();
      camera.zoom(Math.exp(-clamp(event.deltaY, -40, 40) / 120), [event.offsetX, event.offsetY]);
      this.redraw(true);
    });
    on("canvas", "pointerdown", (_, event) => (canvas.setPointerCapture(event.pointerId), (this.grip = event)));
    on("canvas", "pointermove", (_, event) => {
      if (!canvas.hasPointerCapture(event.pointerId)) return;
      const [across, down] = [event.clientX - this.grip.clientX, event.clientY - this.grip.clientY];
      this.grip = event;
      if (event.shiftKey) camera.move(across, down);
      else camera.turn(camera.azimuth - across / 3, camera.elevation + down / 3);
      this.redraw(true);
    });
    new ResizeObserver(() => this.resize()).observe(canvas);
  }

  resize() {
    const { clientWidth: width, clientHeight: height } = this.canvas;
    if (!width || !height) return this.play(false);
    Object.assign(this.camera, { width, height });
    if (this.frame) this.fit();
    else this.enterFrame();
  }

  enterFrame() {
    const frame = (this.frame = this.frames[this.root.querySelector(".frame").selectedIndex]);
    this.traces = this.flights.map((flight) => flight.trace(frame));
    this.places = []; // what the view must hold
    this.flights.forEach((flight, run) => {
      const { craft } = this.traces[run];
      for (let k = 0; k < craft.length; k += 3) {
        const place = craft.slice(k, k + 3);
        if (length(place) <= (frame.radius ?? Infinity)) this.places.push(place);
      }
      for (const index of frame.include.map((name) => flight.index(name))) {
        const center = flight.at(frame, 0).bodies[index];
        for (const side of [-1, 1]) {
          for (const axis of [0, 1]) this.places.push(center.map((at, k) => at + (k === axis) * side * flight.bodies[index].radius));
        }
      }
    });
    this.camera.face(this.places);
    this.fit();
  }

  fit() {
    this.camera.fit(this.places);
    this.redraw(true);
  }

  seek(time) {
    this.time = clamp(time, 0, this.duration);
    this.redraw();
  }

  play(playing) {
    this.playing = playing;
    this.button.textContent = playing ? "Pause" : "Play";
    this.clock = performance.now();
    if (playing) this.seek(this.time < this.duration * (1 - 1e-9) ? this.time : 0);
  }

  redraw(moved = false) {
    this.stale ||= moved;
    this.request ??= requestAnimationFrame(() => {
      this.request = null;
      if (this.playing) {
        const speed = parseFloat(this.root.querySelector(".timeline select").value);
        const [before, now] = [this.clock, (this.clock = performance.now())];
        this.seek(this.time + ((now - before) / 1000 / PLAY_S) * speed * this.duration);
        if (this.time >= this.duration) this.play(false);
      }
      if (this.stale) this.drawStill();
      this.stale = false;
      this.drawMoving();
      this.tell();
    });
  }

  // A canvas's pen, with the canvas cleared and as fine as the screen.
  pen(canvas) {
    const [width, height] = [this.camera.width, this.camera.height].map((size) => Math.round(size * devicePixelRatio));
    if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
    const pen = canvas.getContext("2d");
    pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
    pen.clearRect(0, 0, this.camera.width, this.camera.height);
    return Object.assign(pen, { font: "12px system-ui, sans-serif", textAlign: "center", textBaseline: "middle" });
  }

  drawStill() {
    const { camera, frame } = this;
    const pen = this.pen(this.still);
    const alone = this.flights.length === 1;
    this.labels = [];
    this.flights.forEach((flight, run) => {
      const trace = this.traces[run];
      pen.globalAlpha = 0.3;
      flight.bodies.forEach((body, k) => body.name !== "sun" && camera.stroke(pen, trace.bodies[k], body.color, 1));
      pen.globalAlpha = 1;
      const width = flight.seconds.length > 800 ? 0.9 : 1.7;
      camera.stroke(pen, trace.craft, INK.runs[run], width);
      if (alone) { // two runs keep their colours
        for (const { start, end } of flight.eventsOf("thrust arc")) this.drawSpan(pen, run, start, end, INK.burn, width + 0.2);
        for (const { start, end } of flight.eventsOf("eclipse")) this.drawSpan(pen, run, start, end, INK.eclipse, 2 * width);
      }
      const last = flight.at(frame, flight.duration); // no label may cover a body's name as the page opens
      this.labels.push(...flight.bodies.map((body) => this.labelOf(flight, body, last)), { at: camera.pixel(last.craft), half: 4 });
      const place = (event) => camera.pixel(flight.at(frame, event.start).craft);
      const burns = flight.eventsOf("burn").sort((a, b) => b.weight - a.weight);
      const color = alone ? INK.burn : INK.runs[run];
      burns.forEach((burn, rank) => {
        const major = rank < MAX_LABELS && burn.weight > MINOR * burns[0].weight;
        mark(pen, place(burn), major ? 6 : 3, color, { diamond: true });
        if (major) this.label(pen, burn.size, place(burn), color);
      });
      for (const flyby of flight.eventsOf("flyby")) {
        mark(pen, place(flyby), 4, INK.flyby, { hollow: true });
        if (flight.events.every((other) => other === flyby || other.what !== flyby.what)) this.label(pen, flyby.what, place(flyby), INK.flyby);
      }
      for (const [word, time] of [["start", 0], ["end", flight.duration]]) {
        const at = camera.pixel(flight.at(frame, time).craft);
        mark(pen, at, 3, INK.text, { hollow: true });
        this.label(pen, word, at, INK.faint);
      }
    });
    for (const [name, place] of Object.entries(frame.points ?? {})) {
      const at = camera.pixel(place);
      if (name <= "L2" && length(place) * camera.scale < 30) continue; // it would hide the body
      write(pen, "×", at, INK.faint);
      this.label(pen, name, at, INK.faint);
    }
  }

  drawSpan(pen, run, start, end, color, width) {
    const [{ seconds, craft }, flight] = [this.traces[run], this.flights[run]];
    const inner = craft.slice(3 * (lastAtOrBefore(seconds, start) + 1), 3 * (lastAtOrBefore(seconds, end) + 1));
    const [first, last] = [start, end].map((time) => flight.at(this.frame, time).craft);
    this.camera.stroke(pen, first.concat(inner, last), color, width);
  }

  // Writes beside a pixel, on the first side where no other label is.
  label(pen, text, [x, y], color) {
    const half = pen.measureText(text).width / 2 + 3;
    for (const at of [[x + half + 9, y], [x - half - 9, y], [x, y + 17], [x, y - 17], [x, y + 32], [x, y - 32]]) {
      const clear = (other) => Math.abs(other.at[0] - at[0]) > other.half + half || Math.abs(other.at[1] - at[1]) > 14;
      if (this.camera.beyond([at[0] - half, at[1]]) || this.camera.beyond([at[0] + half, at[1]]) || !this.labels.every(clear)) continue;
      this.labels.push({ at, half });
      return write(pen, text, at, color);
    }
  }

  labelOf(flight, body, scene) {
    const center = this.camera.pixel(scene.bodies[flight.bodies.indexOf(body)]);
    const radius = Math.max(body.radius * scene.scale * this.camera.scale, 4);
    return { center, radius, at: [center[0], center[1] - radius - 11], half: 4 * body.name.length };
  }

  // Squares in the plane z = 0, and a bar as long as one's side.
  drawGrid(pen) {
    const { camera } = this;
    const least = 80 / camera.scale;
    const step = [1, 2, 5, 10].map((digit) => digit * 10 ** Math.floor(Math.log10(least))).find((size) => size >= least);
    const reach = Math.ceil(Math.hypot(camera.width, camera.height) / 2 / camera.scale / step) + 1;
    const [x, y] = camera.target.map((at) => Math.round(at / step));
    for (let k = -reach; k <= reach; k++) {
      camera.stroke(pen, [x + k, y - reach, 0, x + k, y + reach, 0].map((at) => at * step), INK.grid, 1);
      camera.stroke(pen, [x - reach, y + k, 0, x + reach, y + k, 0].map((at) => at * step), INK.grid, 1);
    }
    const [pixels, right, bottom] = [step * camera.scale, camera.width - 18, camera.height - 30];
    pen.fillStyle = INK.faint;
    pen.fillRect(right - pixels, bottom, pixels, 2);
    write(pen, rounded(step, 3) + (this.bare ? "" : " km"), [right - pixels / 2, bottom - 10], INK.text);
    [[1, 0, 0], [0, 1, 0], [0, 0, 1]].forEach((axis, k) => this.drawPointer(pen, axis, "xyz"[k], INK.faint, 22));
  }

  // A direction, as a line from the middle of the compass in the corner.
  drawPointer(pen, direction, name, color, pixels) {
    const [across, up] = [dot(direction, this.camera.right), dot(direction, this.camera.up)];
    const seen = Math.hypot(across, up);
    if (seen < 0.1) return;
    const tip = (size) => [84 + size * across, this.camera.height - 74 - size * up];
    Object.assign(pen, { strokeStyle: color, lineWidth: 1.2 }).beginPath();
    pen.moveTo(...tip(0));
    pen.lineTo(...tip(pixels));
    pen.stroke();
    write(pen, name, tip(pixels + (5 + 3 * name.length) / seen), color);
  }

  drawMoving() {
    const { camera, frame } = this;
    const pen = this.pen(this.canvas);
    this.drawGrid(pen);
    const now = this.flights.map((flight) => Math.min(this.time, flight.duration));
    this.scenes = this.flights.map((flight, run) => flight.at(frame, now[run]));
    const named = [];
    this.flights.forEach((flight, run) => {
      flight.bodies.forEach((body, k) => {
        const { center, radius, at } = this.labelOf(flight, body, this.scenes[run]);
        const toward = minus(this.scenes[run].bodies[k], this.scenes[run].craft);
        if (!camera.beyond(center, radius)) {
          mark(pen, center, radius, body.color);
          const own = this.flights.length > 1 && !(frame.pair ?? [frame.center]).includes(body.name);
          if (named.every((other) => Math.hypot(...minus(other[1], at)) > 22)) named.push([titled(body.name), at, own ? INK.runs[run] : INK.text]);
        } else if (body.name === "sun" && run === 0) this.drawPointer(pen, times(toward, 1 / length(toward)), "Sun", body.color, 38);
      });
    });
    pen.drawImage(this.still, 0, 0, camera.width, camera.height);
    for (const name of named) write(pen, ...name);
    this.flights.forEach((flight, run) => {
      const trail = Math.min(TRAIL, 12 / flight.seconds.length) * flight.duration; // 12 knots are half a turn
      const color = this.flights.length > 1 ? INK.runs[run] : "white";
      if (this.time < flight.duration) this.drawSpan(pen, run, Math.max(now[run] - trail, 0), now[run], color, 2.8);
      mark(pen, camera.pixel(this.scenes[run].craft), 7, color, { hollow: true });
      mark(pen, camera.pixel(this.scenes[run].craft), 3, "white");
    });
  }

  // The clock, the distance and the inertial speed from the body at hand, and what is going on.
  tell() {
    const elapsed = (this.time / (this.bare ? 1 : 86400)).toLocaleString("en", { minimumFractionDigits: 2, maximumFractionDigits: 2 });
    const lines = [element("b", `${this.bare ? "time" : "day"} ${elapsed}`)];
    this.flights.forEach((flight, run) => {
      const time = Math.min(this.time, flight.duration);
      const { name, state } = flight.nearest(time);
      const [distance, speed] = [rounded(length(state), 4), rounded(length(state.slice(3)) * (this.bare ? 1 : 1000), 4)];
      const center = titled(name);
      const during = flight.events.filter(({ start, end }) => start <= time && time < end).map(({ kind }) => (kind === "eclipse" ? "in eclipse" : "thrusting"));
      const motion = this.bare ? `${distance} from ${center}, speed ${speed}` : `${distance} km from ${center}, ${speed} m/s`;
      for (const words of [flight.date(time), [motion, ...during].join(" · ")]) lines.push(element("span", words, `run-${run}`));
    });
    this.root.querySelector("output").replaceChildren(...lines);
    this.slider.value = this.time;
    this.root.style.setProperty("--now", `${(100 * this.time) / (this.duration || 1)}%`);
    this.root.dataset.state = "drawn";
  }
}

function mark(pen, [x, y], radius, color, { hollow = false, diamond = false } = {}) {
  Object.assign(pen, { fillStyle: color, strokeStyle: color, lineWidth: 1.5 }).beginPath();
  if (diamond) for (const [across, down] of [[1, 0], [0, 1], [-1, 0], [0, -1]]) pen.lineTo(x + radius * across, y + radius * down);
  else pen.arc(x, y, radius, 0, 2 * Math.PI);
  if (hollow) pen.stroke();
  else pen.fill();
}

function write(pen, text, at, color) {
  Object.assign(pen, { strokeStyle: "#0b1224cc", lineWidth: 3, fillStyle: color });
  pen.strokeText(text, ...at);
  pen.fillText(text, ...at);
}

for (const root of document.querySelectorAll(".overview")) root.player = new Player(root);
