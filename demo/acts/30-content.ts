import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import type { Demo } from "../demo.ts";
import { Deployment } from "../deployment.ts";

const MAP = "the vendor's map of every road";
const NOTES = "the customer's own notes";

export async function run(demo: Demo): Promise<void> {
  const deployment = new Deployment(demo, "content");
  await deployment.startServer();
  const { licenseKey } = await deployment.startAgent("--package maps");
  const [vendor, till] = [`--data-dir ${deployment.vendorDir}`, `--data-dir ${deployment.agentDir}`];
  const open = `content open maps content/map.sealed ${till}`;

  demo.narrate("The vendor seals a map, which opens only where its package is licensed.");
  writeFileSync(join(demo.directory, "content/map.txt"), MAP);
  await demo.run(`content seal maps content/map.txt -o content/map.sealed ${vendor}`);
  demo.expect(
    "the sealed file shows none of it",
    !readFileSync(join(demo.directory, "content/map.sealed")).includes(MAP),
  );
  demo.expect("the licensed machine reads it", (await demo.run(open)).stdout === MAP);

  demo.narrate("The customer keeps a file of their own, under a key of their own.");
  await demo.run(`files keygen --keystore ${till}`);
  await demo.run(`files put notes.txt --root content/store ${till}`, { input: NOTES });

  demo.narrate("The licence is revoked. The vendor's content closes, and the customer's file does not.");
  await demo.run(`license revoke ${licenseKey} --yes ${vendor}`);
  await demo.startQuietly(`agent sync ${till}`.split(" ")).finished;
  demo.expect("the map is refused", /revoked/.test((await demo.run(open, { status: 2 })).stderr));
  const notes = await demo.run(`files cat notes.txt --root content/store ${till}`);
  demo.expect("the notes still open", notes.stdout === NOTES);
  await deployment.stop();
}
