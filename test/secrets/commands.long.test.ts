/** Runs the built command against a server and an agent in separate processes. */
import { readFileSync } from "node:fs";
import { expect, onTestFinished, test } from "vitest";
import { askAgent } from "../../src/agent/admin/client.ts";
import type { SecretView } from "../../src/agent/secrets/admin.ts";
import { connect } from "../../src/client/session.ts";
import { adminClient } from "../../src/server/api/admin/client.ts";
import type { MintedToken } from "../../src/server/secrets/mint.ts";
import { until } from "../support/child.ts";
import { newCustomer } from "../support/customer.ts";
import { deployment } from "../support/deployment.ts";

test("a token is issued, survives a rotation and ends with its secret, and each step is audited", async () => {
  const deployed = await deployment();
  const { run, json } = deployed;
  await Promise.all([deployed.startServer(), deployed.issue()]);
  const agent = await deployed.startAgent("--license acme.lic");
  await agent.waitForOutput(/secret rotated/);
  const machine = `--data-dir V --machine ${(await json("agent status --data-dir D")).machine_id}`;
  await until(
    "the acknowledgement",
    async () => (await json(`secret list ${machine}`))[0].state === "active",
  );

  const token = (await run(`token issue ${machine} --package pro --claim till=007 --claim a=b=c --ttl 3d`))
    .stdout;
  expect(await json("secret rotate --data-dir D")).toMatchObject({ version: 2, rotation_source: "MANUAL" });
  const savedByNotepad = Buffer.from(`\uFEFF${token.trim()}\r\n`, "utf16le");
  expect(await json("token validate - --data-dir D", { input: savedByNotepad })).toMatchObject({
    valid: true,
    claims: { till: "007", a: "b=c" },
  });

  expect((await run("secret invalidate 1 --data-dir D")).stderr).toContain("Add --yes");
  expect(await json("secret invalidate v1 --yes --data-dir D")).toMatchObject({ state: "invalidated" });
  const refused = await run(`token validate ${token.trim()} --data-dir D --json`);
  expect([refused.status, refused.json.reason]).toEqual([2, "secret_invalidated"]);
  expect((await run("secret cleanup --all --data-dir D")).status).toBe(64);
  await json("secret reset --yes --data-dir D");
  await agent.waitForOutput(/"version":3/);
  expect((await run("secret list --data-dir D")).stdout).toMatch(
    /2 +invalidated .* reset\n3 +active .* RECOVERY/,
  );

  await agent.stop();
  expect((await run("token validate x --data-dir D")).status).toBe(2);
  const actions = await json("audit list --event admin_action --since 1h --data-dir D");
  expect(actions).toMatchObject(
    ["rotate", "invalidate", "reset"].map((name) => ({ action: `secret.${name}` })),
  );
  expect(await json("audit verify --data-dir D")).toMatchObject({ ok: true });
  const log = "D/audit/events-000000000001.jsonl";
  deployed.write(log, readFileSync(deployed.path(log), "utf8").replace("MANUAL", "AUTOMATIC"));
  const broken = await run("audit verify --data-dir D");
  expect([broken.status, broken.stderr]).toEqual([1, expect.stringMatching(/line \d+ was edited/)]);
});

test("validations run without a single failure through 100 rotations", async () => {
  const { server, dataDir, startAgent } = await newCustomer();
  await startAgent();
  const machineId = await until(
    "the activation",
    async () => (await server.admin("GET", "/machines")).items[0]?.machine_id,
  );
  const admin = adminClient(server.transport, server.url, server.token);
  const mint = () => admin<MintedToken>("POST", `/machines/${machineId}/tokens`, { package: "pro" });
  let current = (await until("a secret", () => mint().catch(() => undefined))) as MintedToken;
  const session = connect({ vendor: server.vendorFile, dataDir, timeoutSeconds: 60 });
  onTestFinished(() => session.close());

  const outcomes = new Set<string>();
  const versions = new Set<number | undefined>();
  let isRotating = true;
  const validating = (async () => {
    while (isRotating) {
      const { reason, secret_version } = await session.validate(current.token);
      outcomes.add(reason);
      versions.add(secret_version);
    }
  })();
  for (let rotation = 0; rotation < 100; rotation++) {
    const { version } = await askAgent<SecretView>(dataDir, "secret.rotate");
    current = await until(`a token under secret ${version}`, async () => {
      const minted = await mint();
      return minted.secret_version === version && minted;
    });
    await expect.poll(() => versions, { interval: 1 }).toContain(version);
  }
  isRotating = false;
  await validating;
  expect([...outcomes]).toEqual(["valid"]);
  expect(versions.size).toBe(101);
  expect((await askAgent<object[]>(dataDir, "secret.list")).at(-1)).toMatchObject({
    version: 101,
    state: "active",
  });
}, 300_000);
