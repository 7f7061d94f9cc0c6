import type { Demo } from "../demo.ts";
import { Deployment } from "../deployment.ts";

export async function run(demo: Demo): Promise<void> {
  const deployment = new Deployment(demo, "operations");
  const [vendor, agent] = [`--data-dir ${deployment.vendorDir}`, `--data-dir ${deployment.agentDir}`];
  await deployment.startServer();
  const { machineId } = await deployment.startAgent("--package pro");

  demo.narrate("The vendor replaces its signing key and takes a backup. Then the server's machine is lost.");
  await demo.run(`server keys rotate ${vendor}`);
  await demo.run(`server backup ${vendor} -o operations/backup`);
  await deployment.server?.stop("SIGKILL");

  demo.narrate("A new server is restored from the backup. The till, with its old vendor file, carries on.");
  await demo.run("server restore operations/backup --data-dir operations/new");
  deployment.server = demo.start(
    `server start --data-dir operations/new --listen ${new URL(deployment.url).host}`,
  );
  await deployment.server.waitForOutput(/listening/);
  const status = (await demo.run(`agent sync ${agent} --json`)).json;
  demo.expect(
    "the new server answers, and the till keeps its seat",
    status.licensed && status.machine_id === machineId,
  );
  await deployment.stop();
}
