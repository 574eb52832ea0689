// One key: its intervals now, and how each has narrowed.

const HEADINGS = { lift: "Lift", contrasts: "Contrast", coefficients: "Coefficient" };

function aboutKey({ update, time, health }) {
  const { loss, quantile, half_life, window: recent, gate, method, covariance, arms } = update;
  const fit = quantile ? `quantile ${quantile}` : `${loss ?? "iterates"}`;
  const experiment = experimentOf(update);
  return facts([
    gate && ["Gate", verdictBadge(gate.verdict)],
    ["Status", badge(update.status)],
    [isMetric(update) ? "Users" : "Rows", count(update.n)],
    arms && ["Arms", armSizes(arms)],
    ["Model", named(update.model)],
    isMetric(update)
      ? ["Scorecard", link({ view: "experiment", key: experiment }, named(experiment))]
      : ["Fit", named([...new Set([fit, method, covariance])].join(", "))],
    half_life && ["Half-life", typeof half_life === "string" ? half_life : counted(half_life, "row")],
    recent && ["Window", recent],
    health && ["Updated", ago(health.now - time)],
  ]);
}

function armSizes(arms) {
  const size = ({ level, n }, i) => [i > 0 && ", ", named(level), ` ${count(n)}`];
  return [arms.slice(0, 4).map(size), arms.length > 4 && ` and ${arms.length - 4} more`];
}

function remarks({ update, health, rows }) {
  const { region, stop } = update;
  const found = rows.length ? ["Choose a name to compare it across keys."] : [];
  if (health && !update.always_valid && !update.gate && update.status === "ok") {
    found.push(
      "These intervals hold for one look. To watch until one leaves out zero and then act, " +
        "give the model always_valid.",
    );
  }
  if (stop) {
    const when = stop.met ? `was met at ${counted(stop.n ?? update.n, "row")}` : "is not met yet";
    const frozen = stop.frozen ? ", and the key ignores further rows" : "";
    found.push(["The ", named(stop.rule), ` rule ${when}${frozen}.`]);
  }
  if (region) {
    const point = Object.entries(region.point).map(([name, x], i) => [
      i > 0 && ", ",
      named(name),
      ` = ${x}`,
    ]);
    const verdict = region.contains ? "holds" : "does not hold";
    const status = region.status === "ok" ? update.status : region.status;
    found.push(
      status === "ok"
        ? [`The joint region ${verdict} the point `, point, "."]
        : ["The joint region is withheld. ", advice(status, update)],
    );
  }
  return html("ul", { class: "remarks" }, found.map((remark) => html("li", {}, remark)));
}

function historyCard({ kind, interval, history = [] }, { update, time }, isByTime) {
  const now = update.time && Math.min(time, Date.parse(update.time.last) / 1000);
  const points = [
    ...history.map(([n, estimate, lower, upper, time]) => ({ n, estimate, lower, upper, time })),
    { ...interval, n: update.n, time: now },
  ].filter(isByTime ? (point) => point.time : (point, i, all) => point.n !== all[i + 1]?.n);
  const first = points.find((point) => point.lower != null);
  if (!first || points.length < 2) return null;
  const then = `${figures(kind, first).margin} at ${counted(first.n, units(update))}`;
  const latest = interval.status === "ok" ? `${figures(kind, interval).margin} now` : "withheld now";
  return html(
    "figure",
    { class: "card" },
    html(
      "figcaption",
      {},
      html("b", {}, kind === "lift" && "Lift of ", named(interval.name)),
      html("small", {}, first.n < update.n ? `${then}, ${latest}` : latest),
    ),
    narrowing(kind, points, interval, isByTime),
  );
}

function keyView(query, answer) {
  const { update, rows } = answer;
  const key = query.key ?? "";
  if (!update) {
    const why = SETUP.file ? "" : " It may have been deleted, or have had no update yet.";
    return {
      title: key,
      content: [back(), heading(named(key)), absence(answer, `There is no such key.${why}`)],
    };
  }

  function row({ kind, interval }) {
    const { name, widening } = interval;
    const across = address({ view: "compare", model: update.model, kind, name });
    const versus = against(kind, name, update);
    const label = [
      html("a", { href: across, title: "Compare across keys" }, named(name)),
      versus && html("small", {}, versus),
      widening > 0 && html("small", {}, `clustering: ${widening.toFixed(1)} × as wide`),
    ];
    return { key: name, label, interval, update, mark: kind === "lift" ? marginOf(update) : null };
  }

  const forests = KINDS.map((kind) => {
    const own = rows.filter((each) => each.kind === kind);
    return own.length > 0 && forest(kind, HEADINGS[kind], own.map(row));
  });
  // A window's rows come and go, so only time puts its updates in order.
  const hasChoice = update.time && !update.window;
  const isByTime = Boolean(update.time) && !(hasChoice && query.by === "rows");
  const cards = rows.map((each) => historyCard(each, answer, isByTime)).filter(Boolean);
  const axes = [["", "By event time"], ["rows", `By ${units(update)}s`]];
  const isLong = answer.total > rows.length || "find" in query;
  const isTyping = document.activeElement?.id === "find";
  const nothing = query.find ? "No name matches." : advice(update.status, update);
  return {
    title: key,
    content: [
      back(),
      heading(named(key), aboutKey(answer)),
      html(
        "div",
        { class: "findings" },
        update.gate && notices([update.gate.reason], VERDICTS.get(update.gate.verdict)?.[1]),
        notices((update.warnings ?? []).map(({ text }) => text)),
      ),
      (isLong || isTyping) && html("div", { class: "controls" }, search(query, "Search names")),
      html("div", { class: "forests" }, rows.length ? forests : empty(nothing)),
      pager("key", query, answer),
      remarks(answer),
      (cards.length > 0 || query.by) && [
        html(
          "div",
          { class: "section" },
          html("h2", {}, "History ", html("small", {}, isByTime ? "in UTC" : "on a log scale")),
          hasChoice && menu(query, "by", "The history's axis", axes),
        ),
        html("div", { class: "histories" }, cards),
      ],
    ],
  };
}
