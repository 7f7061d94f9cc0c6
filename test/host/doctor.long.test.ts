import dns from "node:dns";
import { chmodSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test, vi } from "vitest";
import { diagnose } from "../../src/host/doctor/diagnose.ts";
import { CHECKS } from "../../src/host/doctor/finding.ts";
import { openKeystore } from "../../src/keystore/index.ts";
import { systemDisk } from "../../src/platform/disk.ts";
import { locate } from "../../src/platform/location.ts";
import { silentLog } from "../../src/platform/log.ts";
import type { SettingsInput } from "../../src/platform/settings/index.ts";
import { loadVendor } from "../../src/protocol/vendor.ts";
import { freePort, leasehold } from "../support/child.ts";
import { newCustomer } from "../support/customer.ts";
import { Certificate, failSocketsIn, forwardTo, startProxy, startWebServer } from "../support/network.ts";
import { hasPrograms } from "../support/requirements.ts";
import { temporaryDirectory } from "../support/temporary.ts";

async function healthy() {
  const customer = await newCustomer();
  const agent = await customer.startAgent();
  await customer.statusOnce("valid");
  const { dataDir } = customer;
  const examine = async (settings: SettingsInput = {}) =>
    (await diagnose(() => locate({ dataDir }, settings, loadVendor), dataDir)).checks;
  return { ...customer, agent, examine };
}

/** Overwrites a file, and returns a function that restores it. */
function overwrite(path: string, content: string) {
  const original = readFileSync(path);
  writeFileSync(path, content);
  return () => writeFileSync(path, original);
}

test.runIf(hasPrograms("openssl"))("each injected fault fails its own check and no other", async () => {
  const { agent, dataDir, examine, licenseKey, run, server, url } = await healthy();
  onTestFinished(() => void vi.restoreAllMocks());
  const at = (server_url: string, network = {}) => ({ agent: { server_url }, network });
  const failures = async (settings?: SettingsInput) =>
    (await examine(settings)).filter(({ status }) => status === "failed");
  async function expectCause(check: string, cause: RegExp, settings?: SettingsInput) {
    const finding = { check, message: expect.stringMatching(cause), remedy: expect.stringMatching(/\w/) };
    expect(await failures(settings)).toMatchObject([finding]);
    vi.restoreAllMocks();
  }
  expect(await failures()).toEqual([]);

  writeFileSync(join(dataDir, "leasehold.toml"), '[network]\ntimeuot = "5s"');
  await expectCause("settings", /no setting network.timeuot/);
  rmSync(join(dataDir, "leasehold.toml"));

  chmodSync(join(dataDir, "admin.token"), 0o644);
  await expectCause("permissions", /Other users .*admin.token/);
  chmodSync(join(dataDir, "admin.token"), 0o600);

  vi.spyOn(systemDisk, "open").mockRejectedValue(Object.assign(new Error(), { code: "ENOSPC" }));
  await expectCause("disk", /the disk is full/);

  failSocketsIn(dataDir, "EPERM");
  await expectCause("disk", /cannot hold Unix sockets/);

  const undo = overwrite(join(dataDir, "keystore.enc"), "{");
  await expectCause("keystore", /keystore.enc is damaged/);
  undo();

  const port = new URL(url).port;
  const dayAhead = await startWebServer((_, response) =>
    response.setHeader("date", new Date(Date.now() + 86_400_000).toUTCString()).end('{"status":"ok"}'),
  );
  await expectCause("clock", /behind the server's/, at(dayAhead));

  vi.spyOn(dns, "lookup").mockImplementation((...args: unknown[]) =>
    process.nextTick(args.at(-1) as () => void, Object.assign(new Error(), { code: "ENOTFOUND" })),
  );
  await expectCause("dns", /localhost.*does not resolve/, at(`http://localhost:${port}`));

  const authority = new Certificate("Company");
  const secure = await startWebServer(forwardTo(port), authority.issue());
  const { address } = await startProxy({ credentials: "till:secret" });
  await expectCause("proxy", /answered 407/, at(secure, { proxy: `http://${address}` }));
  await expectCause("tls", /not trusted/, at(secure));
  expect(
    await failures(at(secure, { ca_file: authority.path, proxy: `http://till:secret@${address}` })),
  ).toEqual([]);

  await expectCause("server", /refused/, at(`http://127.0.0.1:${await freePort()}`));
  await expectCause(
    "server",
    /not a licence server/,
    at(await startWebServer((_, response) => response.end("<h1>Sign in"))),
  );

  await server.admin("POST", `/licenses/${licenseKey}/suspend`, {});
  await run("agent", "sync");
  await expectCause("license", /suspended/);
  await server.admin("POST", `/licenses/${licenseKey}/resume`, {});
  await run("agent", "sync");

  rmSync(join(dataDir, "agent.sock"));
  await expectCause("socket", /agent.sock/);
  await agent.stop();
  await expectCause("socket", /No agent is running/, at(url));
});

test("a key file beside the data, and keys without a recovery key, are warnings", async () => {
  const { dataDir, examine } = await healthy();
  await (await openKeystore({ dataDir, namespace: "files", log: silentLog })).set("key", Buffer.from("x"));
  expect((await examine()).filter(({ check }) => check === "keystore")).toMatchObject([
    { status: "warning", message: expect.stringContaining("beside the data") },
    { status: "warning", remedy: expect.stringContaining("recovery create") },
  ]);
});

test("the support report shows every check, and no secret", async () => {
  const { dataDir, licenseKey, run, server } = await healthy();
  const recovery = (await run("keystore", "recovery", "create")).json.recovery_key;
  await (await openKeystore({ dataDir, namespace: "files" })).set("key", Buffer.from("x"));
  const agentKeys = await openKeystore({ dataDir, namespace: "agent" });
  const stateKey = await agentKeys.get("state-encryption-key");
  const { address } = await startProxy();
  const env = {
    LEASEHOLD_NETWORK_PROXY: `http://till:pro@xy-password@${address}`,
    LEASEHOLD_SERVER_DATABASE_URL: "postgres://localhost/db?password=database-password",
    LEASEHOLD_ADMIN_TOKEN: server.token,
  };
  const bundle = join(temporaryDirectory(), "report.json");
  const doctor = await leasehold(["doctor", "--data-dir", dataDir, "--bundle", bundle], { env });
  expect(doctor.status, doctor.stdout).toBe(0);

  const text = readFileSync(bundle, "utf8");
  const report = JSON.parse(text);
  expect([...new Set(report.checks.map(({ check }: { check: string }) => check))]).toEqual(CHECKS);
  expect(report).toMatchObject({
    agent: { reason: "valid" },
    settings: { network: { proxy: `http://${address}` } },
  });
  expect(report.audit.length).toBeGreaterThan(0);
  const stored = ["admin.token", "keystore.key"].map((name) =>
    readFileSync(join(dataDir, name), "utf8").trim(),
  );
  const keys = [stateKey?.toString("hex"), stateKey?.toString("base64"), licenseKey, recovery, ...stored];
  for (const secret of [
    ...keys,
    server.token,
    server.vendor.file.ipc_secret,
    "xy-password",
    "database-password",
  ]) {
    expect(text + doctor.stdout).not.toContain(secret);
  }

  expect((await run("doctor", "--bundle", bundle)).status).toBe(0);
  expect((await run("doctor", "--bundle", join(dataDir, "keystore.key"))).json.code).toBe("FILE_EXISTS");
});

test("a missing data directory is reported, and is not created", async () => {
  const dataDir = join(temporaryDirectory(), "absent");
  const { status, stdout } = await leasehold(["doctor", "--data-dir", dataDir]);
  expect([status, stdout]).toEqual([1, expect.stringContaining(`There is no data directory at ${dataDir}`)]);
  expect(() => readFileSync(dataDir)).toThrow(/ENOENT/);
});
