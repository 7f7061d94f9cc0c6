import { readdirSync, readFileSync, renameSync, statSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { connectAdmin, initServer, startServer } from "../../src/server/index.ts";
import { startLeasehold } from "../support/background.ts";
import { leasehold, leaseholdJson } from "../support/child.ts";
import { temporaryDirectory } from "../support/temporary.ts";

test("an operator sets up, runs, rotates, backs up and restores a server", { timeout: 240_000 }, async () => {
  const cwd = temporaryDirectory();
  const run = (line: string, env = {}) => leaseholdJson(line.split(" "), { cwd, env });
  const failure = async (line: string, env = {}) =>
    (await leasehold([...line.split(" "), "--json"], { cwd, env })).json.code;

  expect(await failure("server start --data-dir v")).toBe("SERVER_NOT_INITIALIZED");
  const made = await run("server init --data-dir v --url https://licensing.test --app-name acme");
  expect(JSON.parse(readFileSync(made.vendor_file, "utf8"))).toMatchObject({ app_name: "acme" });
  const readable = readdirSync(join(cwd, "v")).filter((name) => statSync(join(cwd, "v", name)).mode & 0o044);
  expect(readable).toEqual(["vendor.json"]);
  expect(await failure("server init --data-dir v --url https://other.test")).toBe(
    "SERVER_ALREADY_INITIALIZED",
  );

  const server = startLeasehold("server start --data-dir v --listen 127.0.0.1:0".split(" "), { cwd });
  const [url] = await server.waitForOutput(/http:\/\/127.0.0.1:\d+/);
  const support = await run("admin token create --data-dir v --name desk --role support --valid-for 1d");
  expect(await failure(`admin token list --server ${url}`, { LEASEHOLD_ADMIN_TOKEN: support.token })).toBe(
    "FORBIDDEN",
  );

  renameSync(made.root_key_file, join(cwd, "offline.key"));
  const owner = { LEASEHOLD_ADMIN_TOKEN: made.admin_token };
  const rotated = await run(`server keys rotate --server ${url} --root-key offline.key`, owner);
  expect(await run("server status --data-dir v")).toMatchObject({ signing_key: rotated.id });

  await run("server backup --data-dir v -o saved");
  await run(`admin token revoke ${support.id} --data-dir v --yes`);
  expect(await failure("server restore saved --data-dir v --yes")).toBe("SERVER_RUNNING");
  expect((await server.stop()).status).toBe(0);
  expect(server.stderr).not.toContain("lha_");

  expect(await failure("server restore saved --data-dir v")).toBe("USAGE");
  const restored = await leasehold("server restore saved --data-dir v --yes".split(" "), { cwd });
  expect(restored.stderr).toMatch(/Revocations made after .* must be repeated/);
  expect(restored.stdout).toMatch(new RegExp(`admin_token.revoked +${support.id}`));
  expect(await run("admin audit --data-dir v --limit 1")).toMatchObject([{ action: "server.restored" }]);
});

test("a program embeds the server, and reaches its admin API from inside and outside", async () => {
  const options = { dataDir: temporaryDirectory(), settings: { server: { listen: "127.0.0.1:0" } } };
  const { admin_token: token } = await initServer({ ...options, url: "https://licensing.test" });
  const server = await startServer(options);
  const admin = connectAdmin({ url: server.url, token });
  const order = () =>
    admin("POST", "/licenses", { customer: "Acme", packages: ["pro"] }, { idempotencyKey: "1" });
  expect(await order()).toEqual(await order());
  expect(await server.admin("GET", "/licenses")).toMatchObject({ items: [{ customer: "Acme" }] });
  await server.close();
  await expect(order()).rejects.toMatchObject({ code: "SERVER_UNREACHABLE" });
});
