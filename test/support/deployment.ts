/** A server and agents as real processes, set up with the commands that a user would type. */
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { startLeasehold } from "./background.ts";
import { type Child, freePort, leasehold, leaseholdJson } from "./child.ts";
import { temporaryDirectory } from "./temporary.ts";

/** Commands are split at spaces, and run in one temporary directory. `V` is the server's data directory. */
export async function deployment() {
  const cwd = temporaryDirectory();
  const listen = `127.0.0.1:${await freePort()}`;
  const run = (command: string, options = {}) => leasehold(command.split(" "), { cwd, ...options });
  const json = (command: string, options = {}) => leaseholdJson(command.split(" "), { cwd, ...options });
  const start = async (command: string, options = {}): Promise<Child> => {
    const child = startLeasehold(command.split(" "), { cwd, ...options });
    await child.waitForOutput(/listening/);
    return child;
  };
  await json(`server init --data-dir V --url http://${listen}`);
  return {
    cwd,
    run,
    json,
    start,
    path: (name: string) => join(cwd, name),
    write: (name: string, content: string | Uint8Array) => writeFileSync(join(cwd, name), content),
    startServer: () => start(`server start --data-dir V --listen ${listen}`),
    /** Starts an agent with the data directory `D`. */
    startAgent: (flags = "", options = {}) =>
      start(`agent start --data-dir D --vendor V/vendor.json ${flags}`.trim(), options),
    /** Writes `acme.lic`, for the package `pro`. */
    issue: (flags = "") =>
      json(`license issue --data-dir V --customer Acme --package pro -o acme.lic ${flags}`.trim()),
  };
}
