// Whether the numbers on the page are current, and if not, why.

const STATES = {
  live: "Live",
  unknown: "Workers unknown",
  lagging: "Workers are behind",
  stopped: "Workers are away",
  behind: "Catching up",
  absent: "No topic",
  away: "Kafka is away",
  lost: "No connection",
  paused: "Paused",
};

function toGo(unread) {
  return unread ? `, with about ${counted(unread, "message")} to go` : "";
}

function warning(state, { fault, age, topic, unread, workers = {} }) {
  const last = state === "stopped" ? workers.age : state === "lagging" ? null : age;
  const since = last == null ? "" : ` They were last current ${ago(Math.max(2, last))}.`;
  const stale = `Any intervals and verdicts here may be out of date.${since}`;
  const share = `${workers.partitions} of ${counted(workers.of ?? 0, "partition")}`;
  return {
    unknown:
      "No worker has said that it is keeping up. None may be running, they may be of an earlier " +
      "release, or this user may not Describe their group and its observation topic.",
    lagging: `The workers have input of ${share} still to read. ${stale}`,
    stopped: `No worker is heard from for ${share}. ${stale}`,
    behind: `Still reading ${topic}${toGo(unread)}. ${stale}`,
    absent: `There is no topic ${topic} yet. A worker with this --app-id creates it.`,
    away: `${fault ?? "Kafka does not answer."} ${stale}`,
    lost: `streamci view does not answer. Is it still running? ${stale}`,
  }[state];
}

function showHealth(health) {
  const { topic, foreign, partial, unread, workers } = health;
  const state = health.state === "live" ? workers.state : health.state;
  const recent =
    "Only recent updates are shown so far. Quiet keys and older history are still being read" +
    `${toGo(unread)}.`;
  const skipped = `Skipped ${counted(foreign ?? 0, "message")} in ${topic} that no worker wrote.`;
  // A hidden tab asks nothing, so it must not come back still saying that it is live.
  document.body.dataset.state = document.hidden ? "paused" : state;
  show(document.getElementById("state"), STATES[document.body.dataset.state]);
  show(document.getElementById("source"), topic);
  const texts = [warning(state, health), partial && recent, foreign > 0 && skipped];
  show(document.getElementById("notices"), notices(texts));
}
