import { spawn } from "node:child_process";
import { once } from "node:events";
import { readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, onTestFinished, test } from "vitest";
import { decrypt, encrypt } from "../../src/files/index.ts";
import { Child, COMMAND, leasehold, until } from "../support/child.ts";
import { hasPrograms } from "../support/requirements.ts";
import { temporaryDirectory } from "../support/temporary.ts";
import { fileWith, flipped, KEY, MIB, NEW_KEY, namesIn, sample } from "./samples.ts";

const env = { LEASEHOLD_MASTER_KEY: KEY };
const linux = process.platform === "linux";

function workDirectory(files: Record<string, Uint8Array | string> = {}) {
  const cwd = temporaryDirectory();
  for (const [name, content] of Object.entries(files)) fileWith(content, name, cwd);
  const FILES = `"${process.execPath}" "${COMMAND}" files`;
  return {
    cwd,
    read: (name: string) => readFileSync(join(cwd, name)),
    run: (line: string, input?: Uint8Array) => leasehold(["files", ...line.split(" ")], { cwd, env, input }),
    shell: (script: string) =>
      new Child("bash", ["-c", script.replaceAll("FILES", FILES)], { cwd, env }).finished,
  };
}

test("encrypt and decrypt take files, pipes and ranges", async () => {
  const { run, read } = workDirectory({ in: sample(5000) });
  expect((await run("encrypt in -o enc --format v1 --chunk-size 1K --json")).json).toEqual({
    output: "enc",
    size: 5000,
  });
  expect(String(read("enc"))).toMatch(/"chunk_size":1024,.*"version":1,/);
  expect((await run("decrypt -", (await run("encrypt", sample(5000))).bytes)).bytes).toEqual(sample(5000));
  expect((await run("decrypt enc --range 1023-1024")).bytes).toEqual(sample(5000).subarray(1023, 1025));
  expect((await run("decrypt --range 4000-", read("enc"))).bytes).toEqual(sample(5000).subarray(4000));
  expect((await run("decrypt enc --range -7")).bytes).toEqual(sample(5000).subarray(-7));
  expect((await run("decrypt enc --range 5000-5001 -o out --json")).json.code).toBe("RANGE_NOT_SATISFIABLE");
});

test.each(["decrypt x --range 9-1", "encrypt x --chunk-size 65M", "encrypt x --format v3", "ls"])(
  "`%s` is wrong usage",
  async (line) => expect((await workDirectory().run(line)).status).toBe(64),
);

describe("bad input gets its own error, and the old output stays", async () => {
  const good = await encrypt(sample(256), KEY, { chunkSize: 64 });
  const record = (index: number) => good.subarray(-84 * (4 - index)).subarray(0, 84);
  const header = good.subarray(0, -4 * 84);
  const huge = Buffer.from([255, 255, 255, 255]);

  test.each([
    ["WRONG_KEY", undefined, await encrypt(sample(256), NEW_KEY)],
    ["NOT_ENCRYPTED", undefined, sample(256)],
    ["FILE_DAMAGED", "altered", flipped(good, -100)],
    ["FILE_DAMAGED", "cut", good.subarray(0, -84)],
    ["FILE_DAMAGED", "reordered", Buffer.concat([header, ...[1, 0, 2, 3].map(record)])],
    ["FILE_DAMAGED", "extended", Buffer.concat([good, record(3)])],
    ["FILE_DAMAGED", "length", Buffer.concat([header, huge, good.subarray(header.length + 4)])],
    ["FILE_DAMAGED", "length", Buffer.concat([good.subarray(0, 8), huge, good.subarray(12)])],
  ])("%s %s", async (code, damage, content) => {
    const { cwd, run, read } = workDirectory({ in: content, out: "old" });
    for (const { status, json } of [
      await run("decrypt in -o out --json"),
      await run("decrypt -o out --json", content),
    ]) {
      expect([status, json.code, json.details?.damage]).toEqual([1, code, damage]);
    }
    expect([String(read("out")), namesIn(cwd)]).toEqual(["old", ["in", "out"]]);
  });
});

test.runIf(linux).each([100, 3 * MIB])(
  "a full device is reported as full, and is not replaced (%i bytes)",
  async (size) => {
    const { json } = await workDirectory({ in: sample(size) }).run("encrypt in -o /dev/full --json");
    expect([json.code, statSync("/dev/full").isCharacterDevice()]).toEqual(["DISK_FULL", true]);
  },
);

test("a shell's redirections are honoured", async () => {
  const { shell, read } = workDirectory({ in: sample(3 * MIB) });
  const run = await shell(`set -eo pipefail
    FILES encrypt <in >whole
    { dd bs=10 count=1 status=none >/dev/null; FILES encrypt --key-file <(echo $LEASEHOLD_MASTER_KEY); } <in >rest
    FILES decrypt <(cat whole) | head -c 5 >start
    echo first >both; FILES decrypt whole >>both`);
  expect([run.status, run.stderr]).toEqual([0, ""]);
  expect((await decrypt(read("rest"), KEY)).equals(sample(3 * MIB).subarray(10))).toBe(true);
  expect(read("start")).toEqual(sample(5));
  expect(read("both").equals(Buffer.concat([Buffer.from("first\n"), sample(3 * MIB)]))).toBe(true);
});

test("the store's commands put, list, repair, verify and remove", async () => {
  const { cwd, run } = workDirectory({ in: sample(100) });
  expect((await run("put a/b in --root store --json")).json).toEqual({ name: "a/b", size: 100 });
  fileWith("plain", "store/c", cwd);
  expect((await run("ls --root store --json")).json).toMatchObject([
    { name: "a/b", size: 100, encrypted: true, version: 2 },
    { name: "c", size: 5, encrypted: false },
  ]);
  const unsound = await run("verify --all --root store --json");
  expect([unsound.status, unsound.json]).toMatchObject([1, { ok: false, plaintext: ["c"], damaged: [] }]);
  expect((await run("repair --dry-run --root store --json")).json).toMatchObject({
    repaired: 1,
    files: ["c"],
  });
  expect((await run("repair --root store --format v1")).stdout).toMatch(/^1 encrypted, 1 encrypted already/);
  expect((await run("verify --all --root store --json")).json).toMatchObject({
    ok: true,
    authentic: 2,
    version_1: 1,
  });
  expect((await run("cat c --root store --range 1-3")).stdout).toBe("lai");
  expect((await run("rm c --root store")).status).toBe(64);
  expect((await run("rm c --root store --yes")).status).toBe(0);
  expect((await run("put ../x in --root store --json")).json.code).toBe("NAME_OUTSIDE_ROOT");
  expect((await run("repair --root typo --json")).json.code).toBe("FILE_NOT_FOUND");
  expect(namesIn(cwd)).toEqual(["in", "store", "store/a", "store/a/b"]);
});

test.each([
  ["encrypt -o out", "SIGINT"],
  ["put out --root .", "SIGTERM"],
] as const)("`%s` cleans up on %s, and dies of it", async (line, signal) => {
  const { cwd, read } = workDirectory({ out: "old" });
  const child = spawn(process.execPath, [COMMAND, "files", ...line.split(" ")], { cwd, env });
  onTestFinished(() => void child.kill("SIGKILL"));
  child.stdin.write("more is coming");
  await until("a temporary file", () => namesIn(cwd).length > 1);
  child.kill(signal);
  expect(await once(child, "exit")).toEqual([null, signal]);
  expect([String(read("out")), namesIn(cwd)]).toEqual(["old", ["out"]]);
});

test.runIf(linux && hasPrograms("script"))("a terminal is shown progress, and no ciphertext", async () => {
  const { shell } = workDirectory();
  // The input keeps coming until progress has been shown.
  const slowly = "until grep -q B/s seen; do echo data; sleep 0.05; done";
  const run = await shell(`script -qfc '${slowly} | FILES encrypt -o out; FILES encrypt out' seen`);
  expect(run.stdout).toMatch(/\d+ B, [\d.]+ \w*B\/s/);
  expect(run.stdout).toMatch(/garble the terminal/);
});
