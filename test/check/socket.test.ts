import { once } from "node:events";
import { existsSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { MAX_CONNECTIONS } from "../../src/agent/check/capacity.ts";
import { openAgent } from "../../src/agent/index.ts";
import { check } from "../../src/client/index.ts";
import { killAfterTest } from "../support/background.ts";
import { Child } from "../support/child.ts";
import { FakeClock } from "../support/fake-clock.ts";
import { failSocketsIn } from "../support/network.ts";
import { temporaryDirectory } from "../support/temporary.ts";
import { ask, dial, startChecks, v1Request, v2Request, vendorFile } from "./fixture.ts";

test("only its owner can use the socket, and it is removed when the agent stops", async () => {
  const { socket, stop } = await startChecks();
  expect(statSync(socket).mode & 0o777).toBe(0o600);
  await stop();
  expect(existsSync(socket)).toBe(false);
});

test("a group, by name or number, may use the socket", async () => {
  const name = (await new Child("id", ["-gn"]).finished).stdout.trim();
  for (const group of [name, String(process.getgid?.())]) {
    const { mode, gid } = statSync((await startChecks({ group })).socket);
    expect([mode & 0o777, gid]).toEqual([0o660, process.getgid?.()]);
  }
  await expect(startChecks({ group: "no-such-group" })).rejects.toMatchObject({ code: "INVALID_SETTING" });
});

test("the socket of a killed process is replaced, but the socket of a live one is not", async () => {
  const socket = join(temporaryDirectory(), "s");
  const script = "net.createServer().listen(process.argv[1], () => console.log('up'))";
  const earlier = killAfterTest(new Child(process.execPath, ["-e", script, socket]));
  await earlier.waitForOutput(/up/);
  const { ino } = statSync(socket);
  await expect(startChecks({ socket })).rejects.toMatchObject({ code: "AGENT_RUNNING" });
  await earlier.stop("SIGKILL");
  expect(statSync(socket).ino).toBe(ino);
  expect((await check((await startChecks({ socket })).client)).licensed).toBe(true);
});

test("a file in the socket's place is kept", async () => {
  const socket = join(temporaryDirectory(), "notes");
  writeFileSync(socket, "mine");
  await expect(startChecks({ socket })).rejects.toMatchObject({ code: "FILE_EXISTS" });
  expect(readFileSync(socket, "utf8")).toBe("mine");
});

test.each(["EPERM", "EIO", "ENOTSUP"])(
  "a file system that refuses sockets with %s is named as the cause",
  async (code) => {
    const dataDir = temporaryDirectory();
    failSocketsIn(dataDir, code);
    const unsupported = (remedy: string) => ({
      code: "SOCKET_UNSUPPORTED",
      message: expect.stringContaining(dataDir),
      remedy: expect.stringContaining(remedy),
    });
    await expect(startChecks({ socket: join(dataDir, "s") })).rejects.toMatchObject(
      unsupported("agent.socket"),
    );
    await expect(openAgent({ vendor: vendorFile, dataDir })).rejects.toMatchObject(
      unsupported("data directory"),
    );
  },
);

test("the group can enter a directory that is made for the socket, whatever the umask is", async () => {
  const directory = join(temporaryDirectory(), "run");
  const umask = process.umask(0o077);
  await startChecks({ socket: join(directory, "acme/s") }).finally(() => process.umask(umask));
  expect([directory, join(directory, "acme")].map((path) => statSync(path).mode & 0o777)).toEqual([
    0o755, 0o755,
  ]);
});

test("a path too long for a socket is an error that says so, on both sides", async () => {
  const socket = join(temporaryDirectory(), "s".repeat(108));
  const tooLong = { code: "SOCKET_PATH_TOO_LONG" };
  await expect(startChecks({ socket })).rejects.toMatchObject(tooLong);
  await expect(check({ ...(await startChecks()).client, socket })).rejects.toMatchObject(tooLong);
});

test.each<[string, string | Buffer]>([
  ["an HTTP request", "GET / HTTP/1.1\r\n\r\n"],
  ["binary noise", Buffer.from([0, 255, 7, 123])],
  ["an array", "[1]\n"],
  ["broken JSON", '{"op":}\n'],
  ["prose in braces", "{not json\n"],
  ["an endless string", `{"op":"${"x".repeat(1_000_000)}`],
  ["deep nesting", `{"op":${"[".repeat(10_000)}`],
])("%s is refused at once, and the next client is served", async (_, garbage) => {
  const { socket } = await startChecks({ clock: new FakeClock(Date.now()) });
  expect(await ask(socket, garbage)).toMatchObject({ ok: false, reason: "invalid_request" });
  expect((await ask(socket, v1Request())).licensed).toBe(true);
});

test("a request may have 64 KiB, and not a byte more", async () => {
  const { socket } = await startChecks();
  const padded = (length: number) =>
    `{${v1Request()
      .trim()
      .slice(1)
      .padStart(length - 1)}`;
  expect((await ask(socket, padded(65_536))).reason).toBe("valid");
  expect((await ask(socket, padded(65_537))).reason).toBe("invalid_request");
});

test("silent and stalled clients are disconnected, and an idle watcher is not", async () => {
  const clock = new FakeClock();
  const { socket, licensing } = await startChecks({ clock });
  const [silent, stalled, watcher] = [dial(socket), dial(socket), dial(socket)];
  stalled.socket.write('{"op":"CHE');
  watcher.socket.write(v2Request({ op: "WATCH" }));
  await expect.poll(watcher.lines).toHaveLength(1);
  await clock.advance(7000);
  await Promise.all([silent.closed, stalled.closed]);
  expect(stalled.replies()).toMatchObject([{ reason: "invalid_request" }]);
  licensing.set("revoked");
  await expect.poll(watcher.lines).toHaveLength(2);
});

test("too many connections evict the oldest unauthenticated client, never a watcher or a new check", async () => {
  const { socket, licensing, client } = await startChecks({ clock: new FakeClock() });
  const watcher = dial(socket);
  watcher.socket.write(v2Request({ op: "WATCH" }));
  await expect.poll(watcher.lines).toHaveLength(1);
  const oldest = dial(socket);
  for (let count = 1; count < MAX_CONNECTIONS; count++) await once(dial(socket).socket, "connect");
  expect(await oldest.closed).toEqual([]);
  expect((await check(client)).licensed).toBe(true);
  licensing.set("revoked");
  await expect.poll(watcher.lines).toHaveLength(2);
});

test("a client that reads no replies is no longer read from, and delays no other client", async () => {
  let answered = 0;
  const { socket, client } = await startChecks({ onCheck: () => answered++ });
  const deaf = dial(socket);
  deaf.socket.pause().write(v2Request().repeat(50_000));
  await expect.poll(() => answered).toBeGreaterThan(0);
  for (let round = 0; round < 50; round++) expect((await check(client)).licensed).toBe(true);
  expect(answered).toBeLessThan(2000);
});

test("a program that leaks watchers does not block other checks or evict older watchers", async () => {
  const { socket, licensing, client } = await startChecks({ clock: new FakeClock() });
  const watchers = [];
  while (watchers.length < MAX_CONNECTIONS) {
    const watcher = dial(socket);
    watcher.socket.write(v2Request({ op: "WATCH" }));
    await once(watcher.socket, "data");
    watchers.push(watcher);
  }
  const answers = await Promise.all(Array.from({ length: 20 }, () => check(client)));
  expect(answers.filter(({ licensed }) => !licensed)).toEqual([]);
  licensing.set("revoked");
  await expect.poll(watchers[0].lines).toHaveLength(2);
});

test("a program that leaks sessions or watchers loses its own connections, and not another program's", async () => {
  const { socket, licensing } = await startChecks({ clock: new FakeClock(Date.now()) });
  const open = async (request: object) => {
    const peer = dial(socket);
    peer.socket.write(v2Request(request));
    await once(peer.socket, "data");
    return peer;
  };
  for (let count = 0; count < MAX_CONNECTIONS; count++) {
    await open({ op: count % 2 ? "WATCH" : "CHECK", package: "other" });
  }
  const [watcher, slow] = [await open({ op: "WATCH" }), dial(socket)];
  for (let count = 0; count < MAX_CONNECTIONS / 2; count++) await open({ op: "WATCH", package: "other" });
  slow.socket.write(v1Request());
  expect(await slow.closed).toEqual([expect.stringContaining('"licensed":true')]);
  licensing.set("revoked");
  await expect.poll(watcher.replies).toMatchObject([{ reason: "valid" }, { reason: "revoked" }]);
});
