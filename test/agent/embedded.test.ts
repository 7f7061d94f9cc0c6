import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { openAgent } from "../../src/agent/index.ts";
import { Child } from "../support/child.ts";
import { FakeClock } from "../support/fake-clock.ts";
import { testServer } from "../support/server.ts";
import { temporaryDirectory } from "../support/temporary.ts";

async function desktop() {
  const server = await testServer({ clock: new FakeClock(Date.now()) });
  const options = {
    vendor: JSON.parse(readFileSync(server.vendorFile, "utf8")),
    dataDir: temporaryDirectory(),
    settings: { agent: { server_url: await server.listen() } },
  };
  const license = await server.admin("POST", "/licenses", { customer: "Acme", packages: ["pro"] });
  const open = async () => {
    const agent = await openAgent(options);
    onTestFinished(() => agent.close());
    return agent;
  };
  return { server, options, license, open };
}

test("an application activates, is told of a suspension, and finds its licence again next time", async () => {
  const { server, options, license, open } = await desktop();
  const agent = await open();
  const reasons = [];
  agent.watch("pro", ({ reason }) => reasons.push(reason));
  await expect(agent.activate("LH-00000-00000-00000-00000-00000")).rejects.toMatchObject({
    code: "UNKNOWN_LICENSE",
  });
  await agent.activate(license.license_key);
  await server.admin("POST", `/licenses/${license.license_key}/suspend`);
  await agent.sync();
  expect(reasons).toEqual(["not_activated", "valid", "suspended"]);
  await agent.close();

  await server.admin("POST", `/licenses/${license.license_key}/resume`);
  const again = await open();
  expect((await again.check("pro")).licensed).toBe(true);
  expect((await again.deactivate()).reason).toBe("not_activated");
  expect(readdirSync(options.dataDir).filter((name) => name.endsWith(".sock"))).toEqual([]);
});

test("a licence file is taken by its path, its text or its bytes", async () => {
  const { license, open } = await desktop();
  const agent = await open();
  const path = join(temporaryDirectory(), "acme.lic");
  writeFileSync(path, license.file);
  for (const input of [path, { file: path }, license.file, Buffer.from(`\uFEFF${license.file}`, "utf16le")]) {
    expect((await agent.activate(input)).licensed).toBe(true);
    await agent.deactivate();
  }
  await expect(agent.activate(`${path}.gone`)).rejects.toMatchObject({ code: "FILE_NOT_FOUND" });
});

test("an open agent does not keep its application alive", async () => {
  const { options, license } = await desktop();
  const program = `import { openAgent } from "leasehold/agent";
    const agent = await openAgent(${JSON.stringify(options)});
    await agent.activate(process.env.KEY);
    console.log((await agent.check("pro")).reason);`;
  const env = { KEY: license.license_key };
  const run = await new Child(process.execPath, ["--input-type=module", "-e", program], { env }).finished;
  expect([run.status, run.stdout]).toEqual([0, "valid\n"]);
});
