import { mkdirSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { build } from "esbuild";
import { expect, test } from "vitest";
import { Child } from "../support/child.ts";
import { temporaryDirectory } from "../support/temporary.ts";

const PACKAGE = join(import.meta.dirname, "../..");
const DRIVER = "better-sqlite3-multiple-ciphers";

const APPLICATION = `
  import { initServer, startServer } from "leasehold/server";
  (async () => {
    await initServer({ dataDir: "data", url: "https://licensing.test" });
    const server = await startServer({ dataDir: "data", settings: { server: { listen: "127.0.0.1:0" } }, log() {} });
    const reply = await fetch(server.url);
    console.log(JSON.stringify([reply.status, await reply.text()]));
    await server.close();
  })();`;

test("a server in a CommonJS bundle serves the installed package's console, or says that it has none", async () => {
  const cwd = temporaryDirectory();
  const stdin = { contents: APPLICATION, resolveDir: PACKAGE };
  const outfile = join(cwd, "app.cjs");
  await build({
    stdin,
    outfile,
    format: "cjs",
    bundle: true,
    platform: "node",
    external: [DRIVER],
    logLevel: "error",
  });
  async function askForConsole(): Promise<unknown> {
    const options = { cwd: temporaryDirectory(), env: { NODE_PATH: "" } };
    const run = await new Child(process.execPath, [outfile], options).finished;
    expect(run.status, run.stderr).toBe(0);
    return run.json;
  }

  mkdirSync(join(cwd, "node_modules"));
  symlinkSync(join(PACKAGE, "node_modules", DRIVER), join(cwd, "node_modules", DRIVER));
  expect(await askForConsole()).toEqual([404, expect.stringContaining("does not have the console's files")]);
  symlinkSync(PACKAGE, join(cwd, "node_modules", "leasehold"));
  expect(await askForConsole()).toEqual([200, expect.stringContaining("console/console.js")]);
});
