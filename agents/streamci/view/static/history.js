// The plot of one interval's history, by rows or by event time.

// Rows are on a log scale, where an interval narrows at an even pace.
function rowAxis(first, last) {
  const at = (n) => (100 * Math.log(n / first)) / Math.log(last / first);
  const decades = Array.from({ length: 19 }, (_, i) => 10 ** i);
  const [start, end] = [count(first), counted(last, "row")];
  const room = (text) => 9 + 2.4 * text.length; // in percent of the narrowest plot
  const inner = decades.filter((n) => at(n) > room(start) && at(n) < 100 - room(end));
  const short = (n) => n.toLocaleString("en-US", { notation: n < 1e4 ? "standard" : "compact" });
  const stride = Math.ceil(inner.length / 2);
  const labels = [
    label(0, 16, start),
    inner.filter((_, i) => i % stride === 0).map((n) => label(at(n), 16, short(n))),
    label(100, 16, end),
  ];
  return { at: ({ n }) => at(n), labels, say: ({ n }) => counted(n, "row") };
}

function timeAxis(first, last) {
  const at = ({ time }) => (100 * (time - first)) / (last - first);
  const labels = [label(0, 16, moment(first, last - first)), label(100, 16, moment(last, last - first))];
  return { at, labels, say: ({ time }) => moment(time, 0) };
}

// Points have `n`, `time` and an interval's numbers, which are null where it was withheld.
function narrowing(kind, points, latest, isByTime) {
  const width = (point) => point.upper - point.lower;
  const drawn = points.filter((point) => point.lower != null);
  // The first intervals can be so wide that the rest would be a line.
  const tame = drawn.filter((point) => width(point) <= 10 * width(drawn.at(-1)));
  const y = axis(tame.flatMap((point) => [point.lower, point.upper]), 4, 0.5);
  const [start, end] = [points[0], points.at(-1)];
  const x = isByTime ? timeAxis(start.time, end.time) : rowAxis(start.n, end.n);
  const corner = (point, name) =>
    `${x.at(point).toFixed(2)} ${(100 - within(y.at(point[name]), 1e4)).toFixed(2)}`;

  const runs = [[]]; // the band breaks wherever the interval was withheld
  for (const point of points) {
    if (point.lower == null) runs.push([]);
    else runs.at(-1).push(point);
  }
  const outline = (run) => [
    ...run.map((point) => corner(point, "upper")),
    ...run.map((point) => corner(point, "lower")).reverse(),
  ];
  const path = (corners, end = "") =>
    runs.map((run) => (run.length ? `M${corners(run).join("L")}${end}` : "")).join("");

  const readings = points.map((point, i) => {
    // A withheld stretch reaches to the intervals on either side of it.
    const edge = (other = point) => {
      const [here, there] = [x.at(point), x.at(other)];
      if ((point.lower == null) === (other.lower == null)) return (here + there) / 2;
      return point.lower == null ? there : here;
    };
    const [from, to] = [edge(points[i - 1]), edge(points[i + 1])];
    const reading = point.lower == null ? "withheld" : figures(kind, point).bounds;
    return svg(
      "rect",
      { class: point.lower == null ? "gap" : "reading", x: from, width: to - from, height: 100 },
      svg("title", {}, `${x.say(point)}: ${reading}`),
    );
  });
  const height = (tick) => along(100 - y.at(tick));
  const ticks = y.ticks.map((tick) => inUnits(kind, tick, y.step));
  const curves = svg(
    "svg",
    { viewBox: "0 0 100 100", preserveAspectRatio: "none" },
    svg("path", { class: "band", d: path(outline, "Z") }),
    svg("path", { class: "course", d: path((run) => run.map((p) => corner(p, "estimate"))) }),
    readings,
  );
  return html(
    "div",
    { class: `narrowing ${side(latest)}`, "aria-hidden": "true" },
    // The longest label, unseen, gives the labels their room.
    html("span", {}, ticks.reduce((a, b) => (b.length > a.length ? b : a), "")),
    svg(
      "svg",
      { class: "field" },
      y.ticks.map((tick, i) => [
        svg("line", { class: rule(tick), x2: "100%", y1: height(tick), y2: height(tick) }),
        svg("text", { x: -8, y: height(tick), dy: 4, "text-anchor": "end" }, ticks[i]),
      ]),
      curves,
      x.at(drawn[0]) > 22 && label(x.at(drawn[0]) / 2, "54%", "withheld"),
    ),
    svg("svg", { class: "rows" }, x.labels),
  );
}
