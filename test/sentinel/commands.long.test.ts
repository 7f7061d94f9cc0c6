import { chownSync, existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { systemClock } from "../../src/platform/clock.ts";
import { generatePrivateKey, privateKeyPem, publicKeyPem } from "../../src/protocol/keys.ts";
import { startLeasehold } from "../support/background.ts";
import { freePort, leasehold, leaseholdJson } from "../support/child.ts";
import { temporaryDirectory } from "../support/temporary.ts";
import { csvOf, ORG_KEY, SentinelClient, SOFTWARE_ID, sentinelFile } from "./fixture.ts";

const ASK = `const socket = require("net").connect(process.env.SENTINEL_IPC_SOCKET);
socket.end('{"method":"get_license"}\\n').pipe(process.stdout);`;

function workplace() {
  const cwd = temporaryDirectory();
  return {
    cwd,
    run: (line: string, ...more: string[]) => leasehold([...line.split(" "), ...more], { cwd }),
    json: (line: string, input?: string) => leaseholdJson(line.split(" "), { cwd, input }),
    start: (line: string) => startLeasehold(line.split(" "), { cwd }).waitForOutput(/listening/),
    write: (name: string, content: string | Buffer) => writeFileSync(join(cwd, name), content),
    vendorFile: () => JSON.parse(readFileSync(join(cwd, "V/vendor.json"), "utf8")),
  };
}

test("a vendor moves its key, licences and machines, and later one program", {
  timeout: 240_000,
}, async () => {
  const { cwd, run, json, start, write, vendorFile } = workplace();
  const listen = `127.0.0.1:${await freePort()}`;
  const server_url = `http://${listen}`;
  await json(`server init --data-dir V --url ${server_url} --signing-key -`, privateKeyPem(ORG_KEY));
  expect(vendorFile().keys).toEqual([publicKeyPem(ORG_KEY)]);

  mkdirSync(join(cwd, "old/eu"), { recursive: true });
  write("old/acme.lic", sentinelFile("KEY-1", { server_url }));
  write("old/eu/zenith.json", Buffer.from(`\uFEFF${sentinelFile("KEY-2", { server_url })}`, "utf16le"));
  write("old/org.pem", privateKeyPem(ORG_KEY));
  const imported = await run("license import old --data-dir V --json");
  expect(imported.json.licenses).toMatchObject([{ customer: "acme" }, { customer: "eu/zenith" }]);
  expect(imported.stderr).toContain("left out: org.pem");
  expect(await json("license import old/eu/zenith.json --data-dir V")).toMatchObject({ unchanged: 1 });
  expect(await json("license import old/acme.lic old/eu --data-dir V")).toMatchObject({ unchanged: 2 });

  const client = new SentinelClient("KEY-1", systemClock);
  write("machines.csv", csvOf(client.row));
  await start(`server start --data-dir V --listen ${listen}`);
  expect((await run("machine import machines.csv --data-dir V")).stdout).toBe("Imported 1 machine.\n");
  expect(await client.heartbeat(server_url)).toBe("ACTIVE");

  await start("agent start --data-dir D --vendor V/vendor.json --license old/acme.lic");
  const ask = (flags: string) =>
    run(`run ${SOFTWARE_ID} --data-dir D ${flags} --`, process.execPath, "-e", ASK);
  const license = {
    license_key: "KEY-1",
    license_type: "STANDARD",
    expiry_date: "2099-06-30",
    features: { tier: "gold" },
    org_id: "the-org",
    software_id: SOFTWARE_ID,
  };
  expect((await ask("--sentinel-ipc --license old/acme.lic")).json).toEqual({ status: "ok", license });
  expect(await ask("--sentinel-ipc")).toMatchObject({
    json: { license: { ...license, org_id: "" } },
    stderr: expect.stringContaining("no org_id without --license"),
  });
  write("foreign.lic", sentinelFile("OTHER", {}, generatePrivateKey()));
  expect(await ask("--sentinel-ipc --license foreign.lic")).toMatchObject({
    json: { license: { license_key: "KEY-1" } },
    stderr: expect.stringContaining("foreign.lic is not used"),
  });
});

test("an ipc_secret that was given or edited outlives the commands that rewrite the vendor file", {
  timeout: 240_000,
}, async () => {
  const { cwd, run, json, write, vendorFile } = workplace();
  const init = "server init --data-dir V --url https://a.test --ipc-secret-file secret";
  write("secret", "\n");
  expect([(await run(init)).status, existsSync(join(cwd, "V"))]).toEqual([64, false]);
  write("secret", "\uFEFFbuilt in\r\n");
  await json(init);
  expect(vendorFile().ipc_secret).toBe("built in");

  write("V/vendor.json", `\uFEFF${JSON.stringify({ ...vendorFile(), ipc_secret: "edited" })}`);
  await json("server keys rotate --data-dir V");
  await json("server set-url https://b.test --data-dir V");
  expect(vendorFile()).toMatchObject({
    ipc_secret: "edited",
    server_url: "https://b.test",
    keys: { length: 2 },
  });
  expect(await json("server vendor-file --data-dir V")).toEqual(vendorFile());
  await json("server backup saved --data-dir V");
  await json("server restore saved --data-dir V --yes");
  expect(vendorFile().ipc_secret).toBe("edited");

  write("V/vendor.json", '{"ipc_secret": "mistyped}');
  await json("server keys retire --data-dir V --yes");
  const aside = readdirSync(join(cwd, "V")).filter((name) => name.startsWith("vendor.json.aside"));
  expect(aside.map((name) => readFileSync(join(cwd, "V", name), "utf8"))).toEqual([
    '{"ipc_secret": "mistyped}',
  ]);
});

test.runIf(process.getuid?.() === 0)("root makes no server in another user's private directory", async () => {
  const { cwd, run } = workplace();
  mkdirSync(join(cwd, "V"), { mode: 0o700 });
  chownSync(join(cwd, "V"), 4242, 4242);
  expect((await run("server init --data-dir V --url https://a.test --json")).json.code).toBe(
    "PERMISSION_DENIED",
  );
  expect(readdirSync(join(cwd, "V"))).toEqual([]);
});
