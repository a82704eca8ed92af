// Draws the plots of a series' page from `data`, which series.py writes in front of this.

const BLUE = "#0072b2", RED = "#b42318", ORANGE = "#e69f00", GREY = "#9aa4b1";
const [lower, upper] = data.limits;
const volts = data.voltages;

// Plotly reads a few HTML tags in any text, and users' names must stay text.
const plain = (text) =>
  text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;").replaceAll("\n", "<br>");
const inPu = (steps) => steps.map((step) => (step === null ? null : step * data.step));
const level = (y) => ({
  type: "line", xref: "paper", x0: 0, x1: 1, y0: y, y1: y, line: { color: RED, dash: "dash", width: 1 },
});

const moment = (x) => ({
  type: "line", yref: "paper", y0: 0, y1: 1, x0: x, x1: x, line: { color: GREY, dash: "dot", width: 1 },
});

function draw(id, traces, height, layout) {
  const shared = {
    height,
    margin: { l: 60, r: 20, t: 30, b: 50 },
    font: { family: "system-ui, sans-serif", color: "#1c2430" },
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal" },
    hoverlabel: { namelength: -1 },
  };
  const config = { responsive: true, displaylogo: false, modeBarButtons: [["resetScale2d"]] };
  return Plotly.react(id, traces, { ...shared, ...layout }, config);
}

// A band is one polygon for each stretch without a gap.
function band(bottom, top, name, fillcolor) {
  const x = [], y = [];
  for (let first = 0, last; first < top.length; first = last + 1) {
    for (last = first; last < top.length && top[last] !== null; last++);
    const times = volts.times.slice(first, last);
    x.push(...times, ...times.slice().reverse(), null);
    y.push(...top.slice(first, last), ...bottom.slice(first, last).reverse(), null);
  }
  return { x, y, name, fillcolor, fill: "toself", mode: "none", hoverinfo: "skip" };
}

function showCustomer(index) {
  if (!(index < volts.names.length)) return;
  document.getElementById("customer").value = index;
  const low = inPu(volts.low[index]), high = inPu((volts.high ?? volts.low)[index]);
  const reach = inPu(volts.sigma[index]).map((sigma) => 1.96 * sigma);
  const moved = (values, sign) => values.map((pu, k) => (pu === null ? null : pu + sign * reach[k]));
  const line = (y, name, color) => ({
    x: volts.times, y, name, customdata: reach, mode: y.length > 1 ? "lines" : "markers",
    line: { color, width: 1.3 }, hovertemplate: "%{y:.4f} ± %{customdata:.4f} pu",
  });
  const name = plain(volts.names[index]);
  const traces = [
    band(...volts.every.map(inPu), "all customers", "#e6e9ee"),
    band(moved(low, -1), moved(high, 1), volts.high ? "its range, with the 95% band" : "95% band", "#0072b244"),
    ...(volts.high ? [line(low, `${name}: lowest`, BLUE), line(high, "highest", "#56b4e9")] : [line(low, name, BLUE)]),
  ];
  const layout = { hovermode: "x unified", yaxis: { title: { text: "|V|, pu" } }, uirevision: "kept" };
  return draw("course", traces, 380, { ...layout, shapes: [...data.limits.map(level), ...data.events.switching.map(moment)] });
}

function heatMap() {
  const middle = (lower + upper) / 2, half = (upper - lower) / 2;
  const z = volts.order.map((index) => {
    const high = inPu((volts.high ?? volts.low)[index]);
    return inPu(volts.low[index]).map((low, k) => (high[k] - middle > middle - low ? high[k] : low));
  });
  // Pale within the limits, and dark from them on.
  const colorscale = [
    [0, "#08306b"], [0.166, "#2171b5"], [0.167, "#9ecae1"], [0.5, "#fbfbfb"],
    [0.833, "#fdbe85"], [0.834, "#d94801"], [1, "#7f2704"],
  ];
  const trace = {
    type: "heatmap", x: volts.times, y: volts.order.map((index) => plain(volts.names[index])), z, colorscale,
    zmin: middle - 1.5 * half, zmax: middle + 1.5 * half, hoverongaps: false,
    colorbar: { title: { text: "pu" }, tickvals: [lower, middle, upper], thickness: 14, outlinewidth: 0 },
    hovertemplate: "%{y}<br>%{x}<br>%{z:.4f} pu<extra></extra>",
  };
  const yaxis = { type: "category", autorange: "reversed", automargin: true, tickfont: { size: 10 }, ticks: "" };
  const height = Math.min(120 + 14 * z.length, 640);
  return draw("heat", [trace], height, { yaxis, plot_bgcolor: "#d5d9df", xaxis: { showgrid: false } }).then((plot) =>
    plot.on("plotly_click", (event) => showCustomer(volts.order[event.points[0].pointIndex[0]])));
}

function feederMap() {
  const map = data.map;
  const wires = (points, color, width) => ({ ...points, mode: "lines", line: { color, width }, hoverinfo: "skip", showlegend: false });
  const marks = (points, name, marker, first = 0, last = points.x.length) => ({
    name, marker, mode: "markers", hoverinfo: "text", x: points.x.slice(first, last), y: points.y.slice(first, last),
    text: points.text.slice(first, last).map(plain),
    customdata: points === map.customers ? points.x.map((_, k) => k).slice(first, last) : undefined,
  });
  const traces = [
    wires(map.wires, GREY, 1),
    wires(map.overloadedWires, ORANGE, 5),
    marks(map.overloaded, "overloaded", { color: ORANGE, symbol: "square", size: 6 }),
    marks(map.customers, "within the limits", { color: BLUE, size: 6 }, map.customers.outside),
    marks(map.customers, "outside the limits", { color: RED, size: 8 }, 0, map.customers.outside),
    marks(map.meters, "faulty meter", { color: "#000", symbol: "triangle-up-open", size: 20, line: { width: 2 } }),
    marks(map.sources, "source", { color: "#000", symbol: "square-open", size: 14 }),
    {
      x: map.named.x, y: map.named.y, text: map.named.text.map(plain), mode: "markers+text", textposition: "top left",
      marker: { size: 18, opacity: 0 },  // which keeps each name clear of its mark
      textfont: { size: 11 }, hoverinfo: "skip", showlegend: false, cliponaxis: false,
    },
  ];
  const yaxis = { visible: false, scaleanchor: map.isMap ? "x" : undefined };
  return draw("map", traces, 520, { xaxis: { visible: false }, yaxis, showlegend: true, margin: { l: 10, r: 10, t: 30, b: 10 } }).then((plot) =>
    plot.on("plotly_click", (event) => showCustomer(event.points[0].customdata)));
}

function loading() {
  const { times, names, peaks } = data.loading;
  const traces = names.map((name, k) => ({
    x: times, y: peaks[k], name: plain(name), mode: "lines", line: { width: 1.3 }, hovertemplate: "%{y:.1f}%",
  }));
  const yaxis = { title: { text: "% of the rating" }, rangemode: "tozero" };
  const colorway = [BLUE, "#d55e00", "#009e73", "#cc79a7", ORANGE];
  return draw("loading", traces, 340, { hovermode: "x unified", yaxis, colorway, showlegend: true, shapes: [level(100)] });
}

// The taps' positions stand over a row of marks for each element, on the time axis of the voltages.
function events() {
  const { taps, moves, elements } = data.events;
  const colorway = [BLUE, "#d55e00", "#009e73", "#cc79a7", ORANGE, "#56b4e9", "#000"];
  const lines = taps.map(({ name, times, steps }) => ({
    x: times, y: steps, name: plain(name), mode: "lines", line: { shape: "hv", width: 1.5 }, yaxis: "y2",
    hovertemplate: "step %{y}",
  }));
  const marks = {
    x: moves.times, y: moves.elements.map(plain), text: moves.texts.map(plain), mode: "markers", hoverinfo: "text+x",
    marker: { color: "#1c2430", size: 8, symbol: moves.areInferred.map((is) => (is ? "circle-open" : "circle")) },
    showlegend: false,
  };
  const rows = 20 + 22 * elements, upper = lines.length ? 240 : 0, share = rows / (rows + upper);
  const layout = {
    colorway, showlegend: lines.length > 0,
    xaxis: { range: [volts.times[0], volts.times.at(-1)], anchor: "y" },
    yaxis: { type: "category", domain: [0, share], automargin: true, tickfont: { size: 10 } },
    yaxis2: { title: { text: "tap step" }, domain: [Math.min(share + 0.04, 0.99), 1], visible: lines.length > 0 },
  };
  return draw("events", [...lines, marks], 80 + rows + upper, layout);
}

const choice = document.getElementById("customer");
volts.names.forEach((name, index) => choice.add(new Option(name, index)));
choice.addEventListener("change", () => showCustomer(Number(choice.value)));
Promise.all([
  showCustomer(0), volts.names.length && heatMap(), data.events.elements && events(), feederMap(),
  data.loading.names.length && loading(),
]).then(() => document.body.classList.add("drawn"));
