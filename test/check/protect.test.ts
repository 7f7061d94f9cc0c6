import { dirname, join } from "node:path";
import { pathToFileURL } from "node:url";
import { expect, test } from "vitest";
import { killAfterTest } from "../support/background.ts";
import { Child, COMMAND } from "../support/child.ts";
import { startChecks } from "./fixture.ts";

const CLIENT = pathToFileURL(join(dirname(COMMAND), "../client/index.js"));
const FOR_EVER = "setInterval(() => {}, 1000)";

function program(options: object, work = "", more = ""): Child {
  const source = `
    import { protect } from "${CLIENT}";
    const license = await protect({ ...${JSON.stringify(options)}, ${more} });
    console.log("working", JSON.stringify(license.features));
    ${work}`;
  return killAfterTest(new Child(process.execPath, ["--input-type=module", "-e", source]));
}

test("a licensed program does its work, and is not kept alive afterwards", async () => {
  const { client } = await startChecks();
  expect(await program(client).finished).toMatchObject({ status: 0, stdout: 'working {"reports":true}\n' });
});

test("an unlicensed program exits with 2 before any work, and says why", async () => {
  const { status, stdout, stderr } = await program({ ...(await startChecks()).client, package: "other" })
    .finished;
  expect([status, stdout]).toEqual([2, ""]);
  expect(stderr).toContain("does not include this package");
});

test.each([
  ["finishes", "await new Promise(setImmediate); console.log('saved')", /saved/],
  ["throws", "throw new Error('disk full')", /onStop failed: disk full/],
  ["hangs", "await new Promise(() => {})", /revoked/],
])("a revoked program exits with 2 when its onStop %s", async (_, body, said) => {
  const { client, licensing } = await startChecks();
  const running = program(
    { ...client, stopSeconds: body.includes("saved") ? 60 : 0.1 },
    FOR_EVER,
    `onStop: async () => { ${body} }`,
  );
  await running.waitForOutput(/working/);
  licensing.set("revoked");
  expect((await running.finished).status).toBe(2);
  expect(running.stdout + running.stderr).toMatch(said);
});

test("a program that blocks its own event loop does not report the agent as unreachable", async () => {
  const options = {
    ...(await startChecks()).client,
    intervalSeconds: 0.01,
    timeoutSeconds: 1,
    reconnectSeconds: 0,
  };
  // This timer falls due with the periodic check, so the block begins just after a request is sent.
  const block = `
    const pause = (ms) => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);
    setTimeout(() => setImmediate(() => { pause(1500); setTimeout(() => {}, 50); }), 10);
    pause(20);`;
  expect(await program(options, block).finished).toMatchObject({ status: 0, stderr: "" });
});

test("a program that is busy loading while its first check waits does not report the agent as unreachable", async () => {
  const block = "Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 2200)";
  const more = `timeoutSeconds: (queueMicrotask(() => ${block}), 2)`;
  const { finished } = program((await startChecks()).client, "", more);
  expect(await finished).toMatchObject({ status: 0, stderr: "" });
});

test("a program that has changed its directory finds a restarted agent by its relative path", async () => {
  const { client, dataDir, licensing, stop, start } = await startChecks();
  const more = `dataDir: (process.chdir(${JSON.stringify(dataDir)}), ".")`;
  const work = `process.chdir("/"); console.log("moved"); ${FOR_EVER}`;
  const running = program({ ...client, reconnectSeconds: 20 }, work, more);
  await running.waitForOutput(/moved/);
  await stop();
  licensing.set("revoked");
  await start();
  expect((await running.finished).stderr).toContain("revoked");
});
