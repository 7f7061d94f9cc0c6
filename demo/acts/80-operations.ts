import { Fleet } from "../fleet.ts";
import type { Stage } from "../stage.ts";

export async function play(stage: Stage): Promise<void> {
  const fleet = new Fleet(stage, "operations");
  const [vendor, agent] = [`--data-dir ${fleet.vendorDir}`, `--data-dir ${fleet.agentDir}`];
  await fleet.startServer();
  const { machineId } = await fleet.startAgent("--package pro");

  stage.say("The vendor replaces its signing key and takes a backup. Then the server's machine is lost.");
  await stage.run(`server keys rotate ${vendor}`);
  await stage.run(`server backup ${vendor} -o operations/backup`);
  await fleet.server?.stop("SIGKILL");

  stage.say("A new server is restored from the backup. The till, with its old vendor file, carries on.");
  await stage.run("server restore operations/backup --data-dir operations/new");
  fleet.server = stage.start(`server start --data-dir operations/new --listen ${new URL(fleet.url).host}`);
  await fleet.server.said(/listening/);
  const status = (await stage.run(`agent sync ${agent} --json`)).json;
  stage.expect(
    "the new server answers, and the till keeps its seat",
    status.licensed && status.machine_id === machineId,
  );
  await fleet.stop();
}
