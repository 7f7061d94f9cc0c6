// A desktop application that embeds the agent, so it needs no system service. It uses the terminal instead of dialogs.
// Usage: node app.js VENDOR_FILE [DATA_DIR]
import { createInterface } from "node:readline";
import { LeaseholdError, openAgent } from "leasehold/agent";

const [vendor, dataDir] = process.argv.slice(2);
const agent = await openAgent({ vendor, dataDir });

let { licensed } = await agent.check("pro");
agent.watch("pro", (verdict) => {
  // The agent has just started or woken and is still contacting the server, so it is too early to show a
  // dialog.
  if (verdict.reason === "connecting") return;
  licensed = verdict.licensed;
  console.log(
    licensed
      ? "Editing is on. Type some text."
      : `Read-only (${verdict.reason}). Enter a licence key or file.`,
  );
});

for await (const line of createInterface({ input: process.stdin })) {
  if (licensed) console.log(`Saved: ${line}`);
  else await activate(line.trim());
}
await agent.close();

async function activate(keyOrFile) {
  try {
    await agent.activate(keyOrFile);
  } catch (error) {
    if (!(error instanceof LeaseholdError)) throw error;
    console.log(`Not activated. ${error.message} ${error.remedy ?? ""}`);
  }
}
