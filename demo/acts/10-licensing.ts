import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { freePort, until } from "../../test/support/child.ts";
import type { Demo } from "../demo.ts";

const PROGRAM = 'console.log("serving customers");\nsetInterval(() => {}, 1000);\n';

export async function run(demo: Demo): Promise<void> {
  const listen = `127.0.0.1:${await freePort()}`;
  const startServer = async () => {
    const server = demo.start(`server start --data-dir vendor --listen ${listen}`);
    await server.waitForOutput(/listening/);
    return server;
  };
  const startProgram = async () => {
    const program = demo.start("run pro --data-dir till -- node program.js");
    await program.waitForOutput(/serving customers/);
    return program;
  };
  const modeBecomes = (mode: string) =>
    until(`the mode ${mode}`, async () => {
      const { json } = await demo.startQuietly(["check", "pro", "--data-dir", "till", "--json"]).finished;
      return json.mode === mode && json;
    });
  writeFileSync(join(demo.directory, "program.js"), PROGRAM);

  demo.narrate("A vendor sets up a server, and issues a licence for one machine with 5 seconds of grace.");
  await demo.run(`server init --data-dir vendor --url http://${listen}`);
  let server = await startServer();
  const terms = "--customer Acme --package pro --feature users=25 --heartbeat 1s --grace 5s";
  const { license_key } = (await demo.run(`license issue --data-dir vendor ${terms} -o acme.lic --json`))
    .json;
  demo.expect("the licence has a key", license_key);

  demo.narrate("The customer's machine activates, and the vendor's program runs.");
  const agent = demo.start("agent start --data-dir till --vendor vendor/vendor.json --license acme.lic");
  await agent.waitForOutput(/listening/);
  demo.expect("pro is licensed for 25 users", (await modeBecomes("OK")).features.users === 25);
  let program = await startProgram();
  demo.expect("the program is serving", program.running);

  demo.narrate("A second machine finds no seat.");
  const second = "agent activate --data-dir laptop --vendor vendor/vendor.json --license acme.lic --json";
  demo.expect(
    "it is refused with NO_SEATS",
    (await demo.run(second, { status: 1 })).json.code === "NO_SEATS",
  );

  demo.narrate("The server goes away. The program keeps running for its grace, and no longer.");
  await server.stop();
  await modeBecomes("OFFLINE_GRACE");
  demo.expect("the mode is OFFLINE_GRACE, and the program is still serving", program.running);
  demo.expect("when the grace is over it is stopped, with status 2", (await program.finished).status === 2);

  demo.narrate("The server comes back, and the machine recovers by itself.");
  server = await startServer();
  await modeBecomes("OK");
  program = await startProgram();
  demo.expect("the program is serving again", program.running);

  demo.narrate("The vendor revokes the licence.");
  await demo.run(`license revoke ${license_key} --data-dir vendor --yes`);
  demo.expect("the program is stopped, with status 2", (await program.finished).status === 2);
  const { reason, message } = (await demo.run("agent status --data-dir till --json")).json;
  demo.expect(`the customer is told: ${message}`, reason === "revoked");
  await Promise.all([agent.stop(), server.stop()]);
}
