/**
 * The released version and this checkout, as programs that a test can run side by side:
 *
 *     const site = await deployment();
 *     await RELEASED.at(site.cwd).startAgent("--license acme.lic");
 *
 * Guard such a test with `test.runIf(hasRelease())`.
 */
import { readFileSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, join } from "node:path";
import { pathToFileURL } from "node:url";
import { killAfterTest } from "../support/background.ts";
import { Child, type ChildOptions, COMMAND, freePort } from "../support/child.ts";
import { available } from "../support/requirements.ts";
import { buildCommit, isInHistory, RELEASED_COMMIT } from "./build-commit.ts";

export const hasRelease = () =>
  available(
    `commit ${RELEASED_COMMIT} in the git history (in a shallow clone, run \`git fetch --unshallow\`)`,
    isInHistory(RELEASED_COMMIT),
  );

export const RELEASED = version("released", () => buildCommit(RELEASED_COMMIT));
export const CURRENT = version("current", () => join(dirname(COMMAND), "../.."));

export type Commands = ReturnType<typeof commandsOf>;

function version(name: string, packageRoot: () => string) {
  return {
    name,
    /** This version's commands, run in `cwd` with `env` added to their environment. */
    at: (cwd: string, env: ChildOptions["env"] = {}) => commandsOf(packageRoot(), cwd, env),
  };
}

/** As in `deployment()`, `V` is the server's data directory, `D` is the agent's, and strings split at spaces. */
function commandsOf(packageRoot: string, cwd: string, env: ChildOptions["env"]) {
  const node = (args: string[]) => killAfterTest(new Child(process.execPath, args, { cwd, env }));
  const spawn = (command: string) => node([join(packageRoot, "dist/cli/main.cjs"), ...command.split(" ")]);
  const json = (command: string) => outputOf(spawn(`${command} --json`), `leasehold ${command}`);
  const serverUrl = (): string => JSON.parse(readFileSync(join(cwd, "V/vendor.json"), "utf8")).server_url;

  async function start(command: string): Promise<Child> {
    const child = spawn(command);
    await child.waitForOutput(/listening/);
    return child;
  }

  /** Starts a program in which `library` is the entry point `leasehold/<entry>`. */
  function startProgram(entry: string, body: string): Child {
    const path = createRequire(join(packageRoot, "package.json")).resolve(`leasehold/${entry}`);
    const source = `import * as library from ${JSON.stringify(pathToFileURL(path))};
      console.log(JSON.stringify(await (async () => { ${body} })() ?? null));`;
    return node(["--input-type=module", "-e", source]);
  }

  return {
    /** Runs a command to its end, whatever its exit status. */
    run: (command: string) => spawn(command).finished,
    /** Runs a command with `--json`, insists that it succeeds, and returns what it printed. */
    json,
    serverUrl,
    initServer: async () => json(`server init --data-dir V --url http://127.0.0.1:${await freePort()}`),
    startServer: () => start(`server start --data-dir V --listen ${new URL(serverUrl()).host}`),
    startAgent: (flags = "") => start(`agent start --data-dir D --vendor V/vendor.json ${flags}`.trim()),
    startProgram,
    /** Runs such a program to its end, and returns what its body returned. */
    evaluate: (entry: string, body: string) =>
      outputOf(startProgram(entry, body), `A leasehold/${entry} program`),
  };
}

async function outputOf(child: Child, what: string) {
  const { status, stdout, stderr } = await child.finished;
  if (status !== 0) throw new Error(`${what} exited with ${status}:\n${stdout}${stderr}`);
  return child.json;
}
