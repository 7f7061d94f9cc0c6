import type { Demo } from "../demo.ts";
import { Deployment } from "../deployment.ts";

export async function run(demo: Demo): Promise<void> {
  const deployment = new Deployment(demo, "rotation");
  await deployment.startServer();
  const { machineId } = await deployment.startAgent("--package till");
  await deployment.agent?.waitForOutput(/secret rotated/);
  const till = `--data-dir ${deployment.agentDir}`;

  demo.narrate("The vendor mints a day pass for one till.");
  const issue = `token issue --data-dir ${deployment.vendorDir} --machine ${machineId} --package till`;
  const token = (await demo.run(`${issue} --claim shift=evening`)).stdout.trim();

  demo.narrate("The till's secret rotates, as it does every day. Then the server goes away.");
  const secret = (await demo.run(`secret rotate ${till} --json`)).json;
  demo.expect("secret 2 is active", secret.version === 2 && secret.state === "active");
  await deployment.server?.stop();
  const pass = (await demo.run(`token validate ${token} ${till} --json`)).json;
  demo.expect(
    "the pass minted under secret 1 is still accepted, offline",
    pass.valid && pass.secret_version === 1,
  );

  demo.narrate("An administrator invalidates the old secret.");
  await demo.run(`secret invalidate 1 ${till} --yes`);
  const refusal = (await demo.run(`token validate ${token} ${till} --json`, { status: 2 })).json;
  demo.expect("the pass is refused, with its reason", refusal.reason === "secret_invalidated");
  const { records } = (await demo.run(`audit verify ${till} --json`)).json;
  demo.expect(`the audit log's ${records} records are chained and whole`, records > 0);
  await deployment.stop();
}
