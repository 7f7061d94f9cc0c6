import { spawnSync } from "node:child_process";
import { expect, test } from "vitest";
import { Child, COMMAND } from "../support/child.ts";
import { deployment } from "../support/deployment.ts";
import { available, hasPrograms } from "../support/requirements.ts";

const canIsolate =
  hasPrograms("unshare") &&
  available("root, with namespaces", spawnSync("unshare", ["-nu", "true"]).status === 0);

test.runIf(canIsolate)(
  "a new host name and a network card cost neither the licence nor any data",
  async () => {
    const { cwd, issue, json, run, startAgent } = await deployment();
    /** Runs a command on this machine as it was: under another name, and with no network card. */
    const formerly = async (line: string, input?: string) => {
      const script = ["sh", "-c", 'hostname former && exec "$@"', "sh"];
      const command = [process.execPath, COMMAND, ...line.split(" "), "--data-dir", "D"];
      const child = await new Child("unshare", ["-nu", ...script, ...command], { cwd, input }).finished;
      expect(child.status, child.stderr).toBe(0);
      return child.stdout.trim();
    };
    await issue(`--fingerprint ${await formerly("agent fingerprint")}`);
    await formerly("agent activate --vendor V/vendor.json --license acme.lic");
    await formerly("files keygen --keystore");
    await formerly("files put note --root store", "kept");
    await formerly("db exec till -", "CREATE TABLE sales AS SELECT 7 AS total");

    await startAgent();
    expect(await json("check pro --data-dir D")).toMatchObject({ licensed: true });
    expect((await run("files cat note --root store --data-dir D")).stdout).toBe("kept");
    expect(await json("db exec till - --data-dir D", { input: "SELECT * FROM sales" })).toEqual([
      { total: 7 },
    ]);
  },
);
