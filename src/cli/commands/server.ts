import type { Command } from "commander";
import { stderrLog } from "../../platform/log.ts";
import { type CommonOptions, subcommand } from "../options.ts";
import { print } from "../output.ts";
import { untilStopped } from "../signals.ts";
import { locateServer } from "../vendor/admin.ts";

export function define(server: Command): void {
  subcommand(server, "init", "make the keys, the database, an admin token and the vendor file")
    .requiredOption("--url <url>", "the address at which machines will reach this server")
    .option("--app-name <name>", "names the data directory and service on customers' machines")
    .action(init);

  subcommand(server, "start", "run the server in the foreground")
    .option("--listen <host:port>", "the address to answer on")
    .action(start);
}

async function init(options: CommonOptions & { url: string; appName?: string }): Promise<void> {
  const { initialize } = await import("../../server/operations/initialize.ts");
  const made = await initialize(await locateServer(options, { app: { name: options.appName } }), options.url);
  print(options, made, `Admin token, shown only now: ${made.admin_token}`);
}

async function start(options: CommonOptions & { listen?: string }): Promise<void> {
  const place = await locateServer(options, { server: { listen: options.listen } });
  const log = stderrLog(place.settings.log.level);
  const node = await (await import("../../server/node.ts")).openNode({ ...place, log });
  const listener = await (await import("../../server/http/listen.ts")).listen(
    node,
    place.settings.server.listen,
  );
  node.scheduler.start();
  log("info", "The server is listening", { url: listener.url });
  await untilStopped();
  await listener.close();
  await node.close();
}
