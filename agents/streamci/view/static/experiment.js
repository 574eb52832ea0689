// An experiment's scorecard: its arms and checks, and each metric's lift against its margin.

const DECISIONS = {
  fail: "Do not ship: a gate fails.",
  no_data: "No decision: a gate has no data.",
  undecided: "Not yet: a gate is undecided.",
  pass: "Ship it: every gate passes.",
};

function together(verdicts) {
  const given = verdicts.filter(Boolean).map((each) => (VERDICTS.has(each) ? each : "no_data"));
  return [...VERDICTS.keys()].find((verdict) => given.includes(verdict));
}

function armsCard({ arms = [], n }) {
  function arm({ level, n: users }, i) {
    const share = `${((100 * users) / (n || 1)).toFixed(1)}%`;
    return [[named(level), i === 0 && " (the reference)"], [count(users), html("small", {}, ` ${share}`)]];
  }
  return html("section", { class: "card arms" }, html("h2", {}, "Users"), facts(arms.map(arm)));
}

function checksCard(updates, metricOf) {
  const metrics = new Map(); // A warning that all the metrics have is shown once.
  for (const update of updates) {
    for (const { text } of update.warnings ?? []) {
      metrics.set(text, [...(metrics.get(text) ?? []), metricOf(update)]);
    }
  }
  const texts = [...metrics].map(([text, own]) =>
    own.length < updates.length ? `${own.join(", ")}: ${text}` : text,
  );
  const late = Math.max(...updates.map((each) => each.late ?? 0));
  const strangers = Math.max(...updates.map((each) => each.unassigned ?? 0));
  const sentences = [
    !texts.length && "No warnings.",
    strangers
      ? `Up to ${Math.ceil(100 * strangers)}% of a metric's events are of users who were never assigned.`
      : "Every event is of an assigned user.",
    late ? `Up to ${count(late)} came too late.` : "None came too late.",
  ];
  const all = html("p", {}, sentences.filter(Boolean).join(" "));
  return html("section", { class: "card checks" }, html("h2", {}, "Checks"), notices(texts), all);
}

function experimentView(query, answer) {
  const { updates, health, time } = answer;
  const name = query.key ?? "";
  if (!updates.length) {
    const content = [back(), heading(named(name)), absence(answer, "There is no such experiment.")];
    return { title: name, content };
  }
  const metricOf = ({ key }) => key.slice(name.length + 1);
  const verdict = together(updates.map(({ gate }) => gate?.verdict));
  const decision = DECISIONS[verdict] ?? "No metric has a gate, so the decision is yours.";
  const ordered = updates.toSorted((a, b) => (b.margin === 0) - (a.margin === 0) || !a.gate - !b.gate);

  function rowsOf(update) {
    const { key, gate, lift = [], status } = update;
    const none = { name: "", status: status === "ok" ? "warming_up" : status };
    return (lift.length ? lift : [none]).map((interval, i) => {
      const arm = lift.length > 1 && [named(interval.name), gate && ", "];
      const label = [link({ view: "key", key }, named(metricOf(update))), html("small", {}, arm, gateRule(update))];
      // A verdict is of all the metric's arms together, so it stands once.
      const last = gate && i === 0 ? verdictBadge(gate.verdict) : " ";
      return { key: `${key} ${interval.name}`, label, interval, update, last, mark: marginOf(update) };
    });
  }

  const reasons = ordered
    .filter(({ gate }) => gate && gate.verdict !== "pass")
    .map((update) => html("li", {}, named(metricOf(update)), ": ", visible(update.gate.reason)));
  const updated = health && html("small", {}, `Updated ${ago(health.now - time)}`);
  const largest = updates.reduce((a, b) => (b.n > a.n ? b : a));
  const [reference, only, more] = (largest.arms ?? []).map(({ level }) => named(level));
  const title = only ? ["Lift", !more && [" of ", only], " over ", reference] : "Lift";
  return {
    title: name,
    content: [
      back(),
      heading(named(name)),
      html("p", { class: `notice decision ${VERDICTS.get(verdict)?.[1] ?? "plain"}` }, decision, updated),
      html("div", { class: "summary" }, armsCard(largest), checksCard(updates, metricOf)),
      html("div", { class: "forests" }, forest("lift", title, ordered.flatMap(rowsOf), { lastHeading: "Gate" })),
      html(
        "ul",
        { class: "remarks" },
        reasons,
        verdict && html("li", {}, "A dashed line is a gate's margin. It passes once its interval is clear of that line."),
      ),
    ],
  };
}
