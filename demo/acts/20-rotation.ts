import { Fleet } from "../fleet.ts";
import type { Stage } from "../stage.ts";

export async function play(stage: Stage): Promise<void> {
  const fleet = new Fleet(stage, "rotation");
  await fleet.startServer();
  const { machineId } = await fleet.startAgent("--package till");
  await fleet.agent?.said(/secret rotated/);
  const till = `--data-dir ${fleet.agentDir}`;

  stage.say("The vendor mints a day pass for one till.");
  const issue = `token issue --data-dir ${fleet.vendorDir} --machine ${machineId} --package till`;
  const token = (await stage.run(`${issue} --claim shift=evening`)).stdout.trim();

  stage.say("The till's secret rotates, as it does every day. Then the server goes away.");
  const secret = (await stage.run(`secret rotate ${till} --json`)).json;
  stage.expect("secret 2 is active", secret.version === 2 && secret.state === "active");
  await fleet.server?.stop();
  const pass = (await stage.run(`token validate ${token} ${till} --json`)).json;
  stage.expect(
    "the pass minted under secret 1 is still accepted, offline",
    pass.valid && pass.secret_version === 1,
  );

  stage.say("An administrator invalidates the old secret.");
  await stage.run(`secret invalidate 1 ${till} --yes`);
  const refusal = (await stage.run(`token validate ${token} ${till} --json`, { status: 2 })).json;
  stage.expect("the pass is refused, with its reason", refusal.reason === "secret_invalidated");
  const { records } = (await stage.run(`audit verify ${till} --json`)).json;
  stage.expect(`the audit log's ${records} records are chained and whole`, records > 0);
  await fleet.stop();
}
