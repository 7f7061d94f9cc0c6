import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { buffer } from "node:stream/consumers";
import { expect, onTestFinished, test } from "vitest";
import { openAgent } from "../../src/agent/index.ts";
import { openContent } from "../../src/client/index.ts";
import { decrypt } from "../../src/files/index.ts";
import { fileWith, sample } from "../files/samples.ts";
import { startLeasehold } from "../support/background.ts";
import { leasehold, until } from "../support/child.ts";
import { FakeClock } from "../support/fake-clock.ts";
import { testServer } from "../support/server.ts";
import { temporaryDirectory } from "../support/temporary.ts";

const MODEL = sample(5000);

async function shipped() {
  const server = await testServer({ clock: new FakeClock(Date.now()) });
  const [url, cwd] = [await server.listen(), temporaryDirectory()];
  const options = { cwd, env: { LEASEHOLD_ADMIN_TOKEN: server.token, LEASEHOLD_AGENT_SERVER_URL: url } };
  const run = (line: string) => leasehold([...line.split(" "), "--json"], options);
  fileWith(MODEL, "model", cwd);
  const sealed = await run(`content seal pro model -o sealed --chunk-size 1K --server ${url}`);
  expect(sealed.json).toMatchObject({ package: "pro", output: "sealed", size: 5000 });
  const { license_key } = await server.admin("POST", "/licenses", {
    customer: "Acme",
    packages: ["pro", "maps"],
  });
  return { server, url, cwd, options, run, license_key };
}

test("sealed content opens until the licence is revoked, and the customer's own files after that", async () => {
  const { server, url, cwd, options, run, license_key } = await shipped();
  expect((await run("content open pro sealed -o out --data-dir till")).status).toBe(2);
  startLeasehold(
    ["agent", "start", "--data-dir", "till", "--vendor", server.vendorFile, "--key", license_key],
    options,
  );
  await until("the activation", async () => (await run("check pro --data-dir till")).status === 0);
  await run("files keygen --keystore --data-dir till");
  await run("files put mine model --root store --data-dir till");

  expect((await run("content open pro sealed -o out --data-dir till")).status).toBe(0);
  expect(readFileSync(join(cwd, "out"))).toEqual(MODEL);
  const agent = { vendor: server.vendorFile, dataDir: join(cwd, "till") };
  const content = await openContent("pro", join(cwd, "sealed"), agent);
  expect(await buffer(content.stream())).toEqual(MODEL);
  expect(await content.read({ start: 1000, end: 1099 })).toEqual(MODEL.subarray(1000, 1100));
  await content.close();

  // The agent has not heard of the rotation, and fetches the key when it meets the file.
  expect((await run(`content rotate pro --server ${url}`)).json).toMatchObject({ key_version: 2 });
  await run(`content seal pro model -o later --server ${url}`);
  expect((await run("content open pro later -o out2 --data-dir till")).status).toBe(0);
  expect(readFileSync(join(cwd, "out2"))).toEqual(MODEL);
  expect((await run("content open maps sealed -o no --data-dir till")).json.error).toMatch(
    /not sealed for maps/,
  );

  await server.admin("POST", `/licenses/${license_key}/revoke`);
  await run("agent sync --data-dir till");
  const refused = await run("content open pro sealed -o no --data-dir till");
  expect([refused.status, refused.json.details.reason, existsSync(join(cwd, "no"))]).toEqual([
    2,
    "revoked",
    false,
  ]);
  await expect(openContent("pro", join(cwd, "sealed"), agent)).rejects.toMatchObject({
    code: "NOT_LICENSED",
  });
  expect((await run("files cat mine --root store --data-dir till")).bytes).toEqual(MODEL);
});

test("an application with the agent inside it opens content too", async () => {
  const { server, url, cwd, license_key } = await shipped();
  const agent = await openAgent({
    vendor: server.vendorFile,
    dataDir: cwd,
    settings: { agent: { server_url: url } },
  });
  onTestFinished(() => agent.close());
  await expect(agent.contentKey("pro")).rejects.toMatchObject({ code: "NOT_LICENSED" });
  await agent.activate(license_key);
  await server.admin("POST", "/content-keys/rotate", { package: "pro" });
  await agent.sync();
  const keys = await agent.contentKeys("pro");
  expect(keys).toHaveLength(2);
  for (const given of [keys, await agent.contentKey("pro")])
    expect(await decrypt(readFileSync(join(cwd, "sealed")), given)).toEqual(MODEL);
});
