// A path from `playback.py`: where the spacecraft and the bodies are, at any time and in any frame.
const minus = (a, b) => a.map((value, k) => value - b[k]);
const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
const cross = (a, b) => [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]];
const length = (a) => Math.sqrt(dot(a, a));
const times = (a, factor) => [a[0] * factor, a[1] * factor, a[2] * factor];
const MAX_VERTICES = 80000; // of a drawn path, which a canvas still turns smoothly

class Flight {
  constructor(path) {
    Object.assign(this, path);
    this.seconds = numbersOf(path.seconds);
    this.duration = this.seconds.at(-1);
    this.events = path.events.map((event) => ({ ...event, start: event.start_s, end: event.end_s }));
    this.breaks = new Set(path.breaks);
    this.bodies = Object.entries(path.bodies).map(([name, body]) => ({ ...body, name, states: numbersOf(body.states) }));
  }

  eventsOf(kind) {
    return this.events.filter((event) => event.kind === kind);
  }

  index(name) {
    return this.bodies.findIndex((body) => body.name === name);
  }

  // The spacecraft's state relative to each body, on Hermite's cubic from a knot to the next.
  relative(knot, share) {
    const next = Math.min(knot + 1, this.seconds.length - 1);
    const step = this.seconds[next] - this.seconds[knot];
    return this.bodies.map(({ states }) => {
      const state = [0, 0, 0, 0, 0, 0];
      for (let k = 0; k < 3; k++) {
        const [r, v] = [states[6 * knot + k], states[6 * knot + 3 + k]];
        const [slope, last] = [step ? (states[6 * next + k] - r) / step : v, states[6 * next + 3 + k]];
        const [square, cube] = [3 * slope - 2 * v - last, v + last - 2 * slope];
        state[k] = r + step * share * (v + share * (square + share * cube));
        state[3 + k] = v + share * (2 * square + 3 * share * cube);
      }
      return state;
    });
  }

  // The same at a time. In a gap, and after the end, the spacecraft waits where it last was.
  relativeAt(seconds) {
    const knot = lastAtOrBefore(this.seconds, seconds);
    const step = this.seconds[knot + 1] - this.seconds[knot];
    return this.relative(knot, step && !this.breaks.has(knot + 1) ? (seconds - this.seconds[knot]) / step : 0);
  }

  // Places in km from the frame's centre. A rotating frame pulsates, so its two bodies stay put.
  inFrame(frame, states) {
    let [axes, scale] = [null, 1];
    if (frame.pair) {
      const apart = minus(states[this.index(frame.pair[0])], states[this.index(frame.pair[1])]);
      const momentum = cross(apart, apart.slice(3));
      const [x, z] = [times(apart, 1 / length(apart)), times(momentum, 1 / length(momentum))];
      [axes, scale] = [[x, cross(z, x), z], frame.length / length(apart)];
    }
    const turned = (r) => (axes ? axes.map((axis) => scale * dot(axis, r)) : r.slice(0, 3));
    const center = states[this.index(frame.center)];
    return { craft: turned(center), bodies: states.map((state) => turned(minus(center, state))), scale };
  }

  at(frame, seconds) {
    return this.inFrame(frame, this.relativeAt(seconds));
  }

  // The path and the bodies' tracks as flat lists of x, y and z, with NaN at the breaks.
  trace(frame) {
    const count = this.seconds.length;
    const parts = clamp(Math.floor(MAX_VERTICES / count), 4, 16);
    const traced = { seconds: [], craft: [], bodies: this.bodies.map(() => []) };
    const add = (seconds, { craft, bodies }) => {
      traced.seconds.push(seconds);
      traced.craft.push(...craft);
      bodies.forEach((place, k) => traced.bodies[k].push(...place));
    };
    const nowhere = [NaN, NaN, NaN];
    for (let knot = 0; knot < count; knot++) {
      const [start, broken] = [this.seconds[knot], this.breaks.has(knot + 1)];
      const step = broken ? 0 : this.seconds[knot + 1] - start || 0;
      for (let part = 0; part < (step ? parts : 1); part++) {
        add(start + (step * part) / parts, this.inFrame(frame, this.relative(knot, part / parts)));
      }
      if (broken) add(start, { craft: nowhere, bodies: this.bodies.map(() => nowhere) });
    }
    return traced;
  }

  // The body with the smallest realm that holds the spacecraft, and the state relative to it.
  nearest(seconds) {
    const seen = this.relativeAt(seconds).map((state, k) => ({ ...this.bodies[k], state }));
    const holding = seen.filter(({ state, realm }) => length(state) < realm).sort((a, b) => a.realm - b.realm);
    return holding[0] ?? seen[this.index(this.center)];
  }

  // Leap seconds after the start are not counted, which a clock of minutes does not show.
  date(seconds) {
    if (!this.start) return "";
    const [start, scale] = this.start.split(" ");
    const moment = new Date(Date.parse(`${start}Z`) + 1000 * (seconds + 30));
    return `${moment.toISOString().slice(0, -8).replace("T", " ")} ${scale}`;
  }
}

function lastAtOrBefore(sorted, value) {
  let [low, high] = [0, sorted.length];
  while (high - low > 1) {
    const middle = (low + high) >> 1;
    if (sorted[middle] <= value) low = middle;
    else high = middle;
  }
  return low;
}
