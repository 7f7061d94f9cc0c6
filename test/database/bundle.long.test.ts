import { mkdirSync, symlinkSync, truncateSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { build } from "esbuild";
import { describe, expect, test } from "vitest";
import { Child } from "../support/child.ts";
import { temporaryDirectory } from "../support/temporary.ts";

const PACKAGE = join(import.meta.dirname, "../..");
const DRIVER = "better-sqlite3-multiple-ciphers";

describe.each(["cjs", "esm"] as const)("an application bundled as %s", (format) => {
  /** Bundles and runs `body`, with `library` as one entry point and only `installed` in node_modules. */
  async function evaluate(entry: string, installed: string[], body: string) {
    const cwd = temporaryDirectory();
    mkdirSync(join(cwd, "node_modules"));
    for (const name of installed) {
      symlinkSync(
        name === "leasehold" ? PACKAGE : join(PACKAGE, "node_modules", name),
        join(cwd, "node_modules", name),
      );
    }
    writeFileSync(join(cwd, "large"), "");
    truncateSync(join(cwd, "large"), 48 * 2 ** 20);
    writeFileSync(join(cwd, "worker.cjs"), 'throw new Error("This worker belongs to the application.");');
    const contents = `import * as library from "leasehold/${entry}";
      let workers = 0;
      process.on("worker", () => workers++);
      (async () => { ${body} })().then((result) => console.log(JSON.stringify(result)));`;
    const outfile = join(cwd, format === "cjs" ? "app.cjs" : "app.mjs");
    const stdin = { contents, resolveDir: PACKAGE };
    await build({ stdin, outfile, format, bundle: true, platform: "node", logLevel: "error" });
    const run = await new Child(process.execPath, [outfile], { cwd, env: { NODE_PATH: "" } }).finished;
    expect(run.status, run.stderr).toBe(0);
    return run.json;
  }

  test("opens a database, and rekeys it in a worker thread", async () => {
    const body = `const database = await library.openDatabase("app", { dataDir: "data" });
      database.exec("CREATE TABLE notes (body); INSERT INTO notes VALUES ('kept')");
      await database.rekey();
      return [database.prepare("SELECT body FROM notes").pluck().get(), workers > 0];`;
    expect(await evaluate("database", [DRIVER], body)).toEqual(["kept", true]);
  });

  test.each([
    { installed: ["leasehold"], workers: 2 },
    { installed: [], workers: 0 },
  ])(
    "converts a large file in $workers workers with $installed installed",
    async ({ installed, workers }) => {
      const body = `const key = library.generateMasterKey();
      await library.encryptFile("large", "large.enc", key);
      return [await library.decryptFile("large.enc", "/dev/null", key), workers];`;
      expect(await evaluate("files", installed, body)).toEqual([48 * 2 ** 20, workers]);
    },
  );

  test("stores a key, and loads the os backend", async () => {
    const body = `const open = (dataDir, backend) =>
        library.openKeystore({ dataDir, namespace: "files", settings: { keystore: { backend } } });
      const value = await (await open("a", "file")).create("name", Buffer.from("kept"));
      return [String(value), await (await open("b", "os")).set("name", value).catch((error) => error.message)];`;
    expect(await evaluate("keystore", [], body)).toEqual([
      "kept",
      expect.stringContaining("@napi-rs/keyring"),
    ]);
  });

  test.each(["client", "agent"])("loads leasehold/%s", async (entry) => {
    expect(await evaluate(entry, [], "return Object.keys(library);")).toContain("LeaseholdError");
  });
});
