import type { Demo } from "../demo.ts";
import { Fleet } from "../fleet.ts";

export async function run(demo: Demo): Promise<void> {
  const fleet = new Fleet(demo, "operations");
  const [vendor, agent] = [`--data-dir ${fleet.vendorDir}`, `--data-dir ${fleet.agentDir}`];
  await fleet.startServer();
  const { machineId } = await fleet.startAgent("--package pro");

  demo.narrate("The vendor replaces its signing key and takes a backup. Then the server's machine is lost.");
  await demo.run(`server keys rotate ${vendor}`);
  await demo.run(`server backup ${vendor} -o operations/backup`);
  await fleet.server?.stop("SIGKILL");

  demo.narrate("A new server is restored from the backup. The till, with its old vendor file, carries on.");
  await demo.run("server restore operations/backup --data-dir operations/new");
  fleet.server = demo.start(`server start --data-dir operations/new --listen ${new URL(fleet.url).host}`);
  await fleet.server.waitForOutput(/listening/);
  const status = (await demo.run(`agent sync ${agent} --json`)).json;
  demo.expect(
    "the new server answers, and the till keeps its seat",
    status.licensed && status.machine_id === machineId,
  );
  await fleet.stop();
}
