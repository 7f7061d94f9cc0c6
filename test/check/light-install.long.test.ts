import { cpSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { describe, expect, test } from "vitest";
import { Child, COMMAND } from "../support/child.ts";
import { temporaryDirectory } from "../support/temporary.ts";
import { deploy } from "./deploy.ts";
import { startChecks } from "./fixture.ts";

const ROOT = join(import.meta.dirname, "../..");
const DIST = dirname(dirname(COMMAND));
const tool = (name: string) => join(ROOT, "node_modules/.bin", name);

describe("the client's own package", () => {
  function project(): string {
    const cwd = temporaryDirectory();
    cpSync(join(DIST, "leasehold-client"), join(cwd, "node_modules/leasehold-client"), { recursive: true });
    return cwd;
  }

  test("works alone, imported or required", async () => {
    const [cwd, { client }] = [project(), await startChecks()];
    const use = `protect(${JSON.stringify(client)}).then(({ features }) => console.log(features.reports === true ? "yes" : "no"));`;
    writeFileSync(join(cwd, "a.mjs"), `import { protect } from "leasehold-client"; ${use}`);
    writeFileSync(join(cwd, "a.cjs"), `const { protect } = require("leasehold-client"); ${use}`);
    for (const file of ["a.mjs", "a.cjs"]) {
      expect(await new Child(process.execPath, [file], { cwd }).finished).toMatchObject({
        status: 0,
        stdout: "yes\n",
      });
    }
  });

  test("has types for both, and passes publint", async () => {
    const cwd = project();
    const source = `import { check } from "leasehold-client";
      export const licensed: Promise<boolean> = check({ package: "a", vendor: "v" }).then((answer) => answer.licensed);
      // @ts-expect-error
      check({ vendor: "v" });`;
    for (const file of ["a.mts", "a.cts"]) writeFileSync(join(cwd, file), source);
    const flags = [
      "--noEmit",
      "--strict",
      "--module",
      "node16",
      "--types",
      "node",
      "--typeRoots",
      join(ROOT, "node_modules/@types"),
    ];
    expect(await new Child(tool("tsc"), [...flags, "a.mts", "a.cts"], { cwd }).finished).toMatchObject({
      status: 0,
      stdout: "",
    });
    const linted = await new Child(tool("publint"), ["node_modules/leasehold-client", "--pack", "false"], {
      cwd,
    }).finished;
    expect(linted.stdout).toContain("All good");
  });
});

test("agent, client and files work where the native addons are absent", async () => {
  const site = await deploy();
  const installed = join(site.directory, "node_modules/leasehold");
  const manifest = readFileSync(join(ROOT, "package.json"), "utf8");
  cpSync(DIST, join(installed, "dist"), { recursive: true });
  writeFileSync(join(installed, "package.json"), manifest);
  for (const name of Object.keys(JSON.parse(manifest).dependencies)) {
    const link = join(site.directory, "node_modules", name);
    mkdirSync(dirname(link), { recursive: true });
    symlinkSync(join(ROOT, "node_modules", name), link);
  }
  await site.startAgent("pro", {
    command: COMMAND.replace(DIST, join(installed, "dist")),
    env: { NODE_PATH: "" },
  });
  const source = `
    import { protect } from "leasehold/client";
    import { openDatabase } from "leasehold/database";
    import { generateMasterKey, openStore } from "leasehold/files";
    await protect({ package: "pro", vendor: "vendor/vendor.json", dataDir: "device" });
    const store = await openStore({ root: "store", keys: generateMasterKey() });
    await store.put("a", Buffer.from("kept"));
    console.log(String(await store.read("a")), await openDatabase("a", { dataDir: "db" }).catch(({ code }) => code));`;
  const run = await site.node(["--input-type=module", "-e", source], { env: { NODE_PATH: "" } }).finished;
  expect(run.stdout, run.stderr).toBe("kept ADDON_MISSING\n");
});

test("the single-file agent activates and answers with nothing installed beside it", async () => {
  const site = await deploy();
  const command = join(site.directory, "agent.cjs");
  cpSync(join(DIST, "leasehold-agent.cjs"), command);
  await site.startAgent("pro", { command, env: { NODE_PATH: "" } });
  const run = (line: string) =>
    site.node([command, ...line.split(" "), "--data-dir", site.dataDir, "--json"]).finished;
  const runs = await Promise.all(["check pro", "agent status", "secret list", "audit verify"].map(run));
  expect(runs.map(({ status, stderr }) => `${status}${stderr}`)).toEqual(["0", "0", "0", "0"]);
  expect((await run("token issue --machine m --package pro")).json).toMatchObject({ code: "USAGE" });
});
