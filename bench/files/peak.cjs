// Preloaded into a measured command, to record its peak resident memory in megabytes.
const { appendFileSync } = require("node:fs");

if (require("node:worker_threads").isMainThread) {
  process.on("exit", () => {
    appendFileSync(process.env.PEAK_LOG, `${(process.resourceUsage().maxRSS * 1024) / 1e6}\n`);
  });
}
