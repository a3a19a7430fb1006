"use strict";

const element = (id) => document.getElementById(id);
const say = (id, text) => { element(id).textContent = text; };
const digits = (value, count = 4) => String(Number(value.toPrecision(count)));
// Plotly reads labels as HTML.
const plain = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;");

let control = null;
let map = { version: 0 };
let drawn = "";

function draw(id, traces, x, y, more = {}) {
  const layout = {
    margin: { l: 65, r: 10, t: 25, b: 45 },
    xaxis: { title: { text: x } },
    yaxis: { title: { text: y }, exponentformat: "e" },
    legend: { orientation: "h", y: 1.1 },
    uirevision: id,
    ...more,
  };
  Plotly.react(id, traces, layout, { displayModeBar: false, responsive: true });
}

function lines(time, channels) {
  return Object.entries(channels).map(([name, y]) => ({ x: time, y, name: plain(name), mode: "lines", line: { width: 1 } }));
}

function drawDomain() {
  if (!map.rate) {
    const hidden = { visible: false };
    const note = { text: "The predicted domain needs a [plant].", showarrow: false };
    draw("domain", [], "", "", { annotations: [note], xaxis: hidden, yaxis: hidden });
    return;
  }
  const grid = { x: map.delay, y: map.gain, z: map.rate };
  const reach = Math.abs(Math.min(...map.rate.flat())) || 1;
  draw("domain", [
    { ...grid, type: "heatmap", colorscale: "RdBu", zmin: -reach, zmax: reach, colorbar: { title: { text: "Re Λ" }, thickness: 12 } },
    { ...grid, type: "contour", showscale: false, hoverinfo: "skip", line: { color: "black" },
      contours: { start: 0, end: 0, size: 1, coloring: "none" } },
    { x: [control.delay], y: [control.gain], mode: "markers",
      marker: { size: 13, color: control.enabled ? "gold" : "white", line: { width: 2, color: "black" } } },
  ], "delay τ (s)", "gain K", { showlegend: false });
}

function show(state) {
  const { measured, predicted, trend } = state.estimate;
  if (state.control && (state.control.gain !== control?.gain || state.control.delay !== control?.delay)) {
    element("gain").value = state.control.gain;
    element("delay").value = state.control.delay;
  }
  control = state.control;
  say("name", state.name);
  say("status", state.ended || (state.steerable ? "running" : "read-only"));
  say("missed", `${state.missed} of ${state.ticks + state.missed}`);
  say("measured", measured ? `${digits(measured.rate)} ± ${digits(measured.rate_error, 2)} /s (${trend})` : "none");
  say("predicted", predicted == null ? "none" : `${digits(predicted)} /s`);
  if (control) {
    say("setting", `gain ${digits(control.gain)}, delay ${digits(control.delay)} s, ${control.enabled ? "on" : "off"}`);
    say("toggle", control.enabled ? "Switch off" : "Switch on");
  }
  element("controls").hidden = !state.steerable || !control || Boolean(state.ended);

  const marker = JSON.stringify([map.version, control]);
  if (drawn !== marker) drawDomain();
  drawn = marker;
  draw("signal", lines(state.time, state.inputs), "time (s)", state.unit ? `signal (${plain(state.unit)})` : "signal");
  draw("force", lines(state.time, state.outputs), "time (s)", "output");
  draw("portrait", lines(state.portrait[0], { portrait: state.portrait[1] }), "y(t)", "y(t − τ)");
}

async function poll() {
  try {
    const state = await (await fetch("state")).json();
    if (state.error) {
      say("status", "waiting for the log");
    } else {
      if (state.domain !== map.version) map = await (await fetch("domain")).json();
      show(state);
    }
  } catch {
    say("status", "The server has ended. `tdas watch` shows a finished log.");
    element("controls").hidden = true;
  }
  setTimeout(poll, document.hidden ? 2000 : 400);
}

async function send(route, changes) {
  try {
    const reply = await (await fetch(route, { method: "POST", body: JSON.stringify(changes) })).json();
    say("message", reply.error || "");
  } catch {
    say("message", "The run did not answer.");
  }
}

element("controls").addEventListener("submit", (event) => {
  event.preventDefault();
  send("control", { gain: element("gain").value, delay: element("delay").value });
});
element("toggle").addEventListener("click", () => send("control", { enabled: !control.enabled }));
element("stop").addEventListener("click", () => send("stop", {}));
poll();
