// Says why there is nothing to show.

import { getStatus } from "./api.js";
import { html } from "./dom.js";
import { count } from "./format.js";

/**
 * @param {import("./api.js").Status} status
 * @returns {[string, string]} the cause and the remedy
 */
function explain(status) {
  const processes = status.processes ?? [];
  if (!status.config.tracing) {
    return ["Tracing is switched off", "Switch it on again in the configuration file. The agent follows that without a restart."];
  }
  if (processes.length === 0) {
    return [
      "No process is traced",
      "Nothing that runs matches the agent's selectors. Check its --port, --exe, --pid or --cgroup, " +
        "or start a program with: underspan exec --listen 127.0.0.1:0 -- COMMAND",
    ];
  }
  const names = [...new Set(processes.map((p) => p.service))];
  const watched = `Underspan watches ${count(names.length, "service")}: ${names.slice(0, 8).join(", ")}${names.length > 8 ? ", …" : "."}`;
  if (processes.every((p) => p.sdk)) {
    return ["These services trace themselves", `${watched} They export through an SDK, so their requests feed only the metrics here.`];
  }
  if (status.samplers?.length && status.samplers.every((s) => s.ratio === 0)) {
    return ["Nothing is sampled", `${watched} The sampler starts no trace; check OTEL_TRACES_SAMPLER.`];
  }
  return ["No sampled request yet", `${watched} A request shows here once it has ended, if it is sampled.`];
}

export async function emptyState() {
  const status = await getStatus();
  const [cause, remedy] = explain(status);
  const missing = (status.features ?? []).filter((f) => !f.available && f.lost);
  return html(
    "section",
    { class: "card empty" },
    html("h2", {}, cause),
    html("p", {}, remedy),
    missing.length > 0 && html("h3", {}, "Missing on this kernel, and what is lost"),
    html("ul", {}, ...missing.map((f) => html("li", {}, html("b", {}, f.name), `: ${f.lost}`))),
  );
}
