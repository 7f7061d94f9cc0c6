import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { Fleet } from "../fleet.ts";
import type { Stage } from "../stage.ts";

const MAP = "the vendor's map of every road";
const NOTES = "the customer's own notes";

export async function play(stage: Stage): Promise<void> {
  const fleet = new Fleet(stage, "content");
  await fleet.startServer();
  const { licenseKey } = await fleet.startAgent("--package maps");
  const [vendor, till] = [`--data-dir ${fleet.vendorDir}`, `--data-dir ${fleet.agentDir}`];
  const open = `content open maps content/map.sealed ${till}`;

  stage.say("The vendor seals a map, which opens only where its package is licensed.");
  writeFileSync(join(stage.directory, "content/map.txt"), MAP);
  await stage.run(`content seal maps content/map.txt -o content/map.sealed ${vendor}`);
  stage.expect(
    "the sealed file shows none of it",
    !readFileSync(join(stage.directory, "content/map.sealed")).includes(MAP),
  );
  stage.expect("the licensed machine reads it", (await stage.run(open)).stdout === MAP);

  stage.say("The customer keeps a file of their own, under a key of their own.");
  await stage.run(`files keygen --keystore ${till}`);
  await stage.run(`files put notes.txt --root content/store ${till}`, { input: NOTES });

  stage.say("The licence is revoked. The vendor's content closes, and the customer's file does not.");
  await stage.run(`license revoke ${licenseKey} --yes ${vendor}`);
  await stage.quietly(`agent sync ${till}`.split(" ")).finished;
  stage.expect("the map is refused", /revoked/.test((await stage.run(open, { status: 2 })).stderr));
  const notes = await stage.run(`files cat notes.txt --root content/store ${till}`);
  stage.expect("the notes still open", notes.stdout === NOTES);
  await fleet.stop();
}
