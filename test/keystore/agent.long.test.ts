import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { freePort } from "../support/child.ts";
import { newCustomer } from "../support/customer.ts";
import { hasSecretService } from "../support/secret-service.ts";
import { hasSwtpm } from "../support/swtpm.ts";
import { temporaryDirectory } from "../support/temporary.ts";
import { useKeyring, useTpm } from "./backends.ts";

const setAsideIn = (dataDir: string) =>
  readdirSync(dataDir, { recursive: true, encoding: "utf8" })
    .filter((name) => name.includes(".aside-"))
    .map((name) => name.replace(/\.aside-.*/, ""))
    .sort();
const offline = async () => ({ LEASEHOLD_AGENT_SERVER_URL: `http://127.0.0.1:${await freePort()}` });

async function activated() {
  const customer = await newCustomer();
  const agent = await customer.startAgent();
  const { machine_id } = await customer.statusOnce("valid");
  await agent.stop();
  return { ...customer, machine_id };
}

test.runIf(hasSecretService())(
  "an agent waits for a keyring that hangs and then is locked, offline",
  async () => {
    const keyring = await useKeyring();
    const { dataDir, machine_id, run, startAgent, statusOnce } = await activated();
    const stored = readFileSync(join(dataDir, "keys", "agent.json"), "utf8");
    await keyring.lock();
    keyring.freeze();
    await startAgent({ ...(await offline()), LEASEHOLD_KEYSTORE_TIMEOUT: "3s" });
    await statusOnce("keystore_unreachable");
    keyring.thaw();
    await statusOnce("keystore_locked");
    expect((await run("check", "pro")).json).toMatchObject({ licensed: false, reason: "keystore_locked" });
    expect(readFileSync(join(dataDir, "keys", "agent.json"), "utf8")).toBe(stored);

    await keyring.unlock();
    expect(await statusOnce("valid")).toMatchObject({ machine_id, keystore: "os" });
    expect(setAsideIn(dataDir)).toEqual([]);
  },
);

test("commands open the keys under the host id that the agent was started with", async () => {
  const { run, startAgent, statusOnce } = await newCustomer();
  const hostIdFile = join(temporaryDirectory(), "host-id");
  writeFileSync(hostIdFile, "not the system's own");
  await startAgent({ LEASEHOLD_AGENT_HOST_ID_FILE: hostIdFile });
  await statusOnce("valid");
  expect((await run("keystore", "status")).json).toMatchObject({
    state: "ok",
    namespaces: [{ namespace: "agent" }],
  });
});

describe.runIf(hasSwtpm())("an agent with its keys in a TPM", () => {
  test("sets its files aside when the chip is cleared, and gets the same seat back", async () => {
    const tpm = await useTpm();
    const { server, dataDir, machine_id, startAgent, statusOnce } = await activated();
    await tpm.clear();
    await startAgent();
    expect(await statusOnce("valid")).toMatchObject({ machine_id, keystore: "tpm" });
    expect(setAsideIn(dataDir)).toEqual(expect.arrayContaining(["keys/agent.json", "state.enc"]));
    expect((await server.admin("GET", "/machines")).items).toHaveLength(1);
  });

  test("works offline on its own chip, and gets nothing from its files on another", async () => {
    await useTpm();
    const { run, startAgent, statusOnce } = await activated();
    const agent = await startAgent(await offline());
    await statusOnce("valid");
    await agent.stop();
    await useTpm();
    await startAgent(await offline());
    await statusOnce("state_damaged");
    expect((await run("check", "pro")).status).toBe(2);
  });

  test("is moved to the file backend while it runs, and then needs no chip", async () => {
    const tpm = await useTpm();
    const { machine_id, run, startAgent, statusOnce } = await activated();
    const agent = await startAgent();
    expect((await run("keystore", "migrate", "--to", "file")).status).toBe(0);
    await tpm.stop();
    expect((await run("secret", "rotate", "--yes")).status).toBe(0);
    await agent.stop();
    await startAgent(await offline());
    expect(await statusOnce("valid")).toMatchObject({ machine_id, keystore: "file" });
  });
});
