import { createDecipheriv } from "node:crypto";
import { closeSync, mkdirSync, openSync, readFileSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { inspect } from "node:util";
import { afterEach, describe, expect, onTestFinished, test, vi } from "vitest";
import { encrypt, loadMasterKeys, openStore } from "../../src/files/index.ts";
import { parseKeyRing } from "../../src/files/lx-annotate.ts";
import { compileExclusions } from "../../src/files/store/exclusions.ts";
import { leasehold } from "../support/child.ts";
import { temporaryDirectory } from "../support/temporary.ts";
import { failure, fileWith, KEY, NEW_KEY, newStore, sample } from "./samples.ts";

afterEach(() => void vi.unstubAllEnvs());

const CONTENT = sample(200);
const version1 = (key = KEY) => encrypt(CONTENT, key, { version: 1, chunkSize: 64 });
const version2 = (key = KEY) => encrypt(CONTENT, key, { chunkSize: 64 });

/** A reader that has one key and knows only version 1, as lx-annotate does. It shares no code with the product. */
function readVersion1(path: string, masterKey: string): Buffer {
  const open = (key: Buffer, nonce: Buffer, context: Buffer, sealed: Buffer) => {
    const decipher = createDecipheriv("aes-256-gcm", key, nonce);
    decipher.setAAD(context).setAuthTag(sealed.subarray(-16));
    return Buffer.concat([decipher.update(sealed.subarray(0, -16)), decipher.final()]);
  };
  const file = readFileSync(path);
  const records: Buffer[] = [];
  for (let at = 8; at < file.length; at += 4 + file.readUInt32BE(at)) {
    records.push(file.subarray(at + 4, at + 4 + file.readUInt32BE(at)));
  }
  const [header, ...chunks] = records;
  const field = (name: string) => Buffer.from(JSON.parse(String(header))[name], "base64url");
  const context = Buffer.from("lx-annotate:dek-wrap:v1");
  const key = open(Buffer.from(masterKey, "base64url"), field("wrap_nonce"), context, field("wrapped_dek"));
  const nonce = (index: number) => Buffer.concat([field("nonce_prefix"), Buffer.from([0, 0, 0, index])]);
  return Buffer.concat(chunks.map((chunk, index) => open(key, nonce(index), header, chunk)));
}

function directoryWith(files: Record<string, Uint8Array>): string {
  const root = temporaryDirectory();
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(root, name)), { recursive: true });
    fileWith(content, name, root);
  }
  return root;
}

function writeRing(directory: string, active: string, retiring: string[] = []): string {
  const [first, ...rest] = [active, ...retiring].map((key, index) =>
    fileWith(key, `${index}.key`, directory),
  );
  const list = rest.length > 0 ? rest.map((path) => `\n- ${path}`).join("") : " []";
  return fileWith(`active: ${first}\nretiring:${list}\nschema_version: 1\n`, "ring.yml", directory);
}

const EXCLUDED = [
  "streamable_videos/a.mp4",
  "videos/transcoding/a.mp4",
  "_processing/a",
  "videos/.lx-annotate-rsync-partial/a",
  ".hidden",
  "videos/~lock",
  "videos/a.tmp",
];
const NOT_EXCLUDED = ["videos/a.mp4", ".cache/a.mp4", "old.tmp/a", "transcoding.log"];
const plaintextStore = () =>
  directoryWith(Object.fromEntries([...EXCLUDED, ...NOT_EXCLUDED].map((name) => [name, CONTENT])));

describe("with a key from lx-annotate's variables", () => {
  test.each([
    ["LX_ANNOTATE_MASTER_KEY", () => KEY],
    ["LX_ANNOTATE_MASTER_KEY_FILE", () => fileWith(KEY)],
    ["LX_ANNOTATE_MASTER_KEYRING_FILE", () => writeRing(temporaryDirectory(), KEY)],
  ])("%s: its reader opens the store after put, repair and rotate", async (variable, value) => {
    vi.stubEnv(variable, value());
    const [root, log] = [plaintextStore(), vi.fn()];
    const store = await openStore({ root, log, chunkSize: 64 });
    await store.put("new", CONTENT);
    expect(await store.repair()).toEqual({ repaired: 4, unchanged: 1, skipped: 7, problems: [] });
    expect(await store.rotate()).toEqual({
      rotated: 0,
      unchanged: 5,
      plaintext: 0,
      skipped: 7,
      problems: [],
    });
    expect(await store.verify()).toEqual({ version1: 5, version2: 0, skipped: 7, problems: [] });
    for (const name of ["new", ...NOT_EXCLUDED]) expect(readVersion1(join(root, name), KEY)).toEqual(CONTENT);
    for (const name of EXCLUDED) expect(readFileSync(join(root, name))).toEqual(CONTENT);
    expect(log).not.toHaveBeenCalled();
  });

  test("rotate moves every encrypted file to version 1 and the active key, even an excluded one", async () => {
    vi.stubEnv("LX_ANNOTATE_MASTER_KEYRING_FILE", writeRing(temporaryDirectory(), NEW_KEY, [KEY]));
    const files = { a: await version1(), b: await version2(NEW_KEY), "_processing/c": await version1() };
    const [root, log] = [directoryWith(files), vi.fn()];
    expect(await (await openStore({ root, log })).rotate()).toMatchObject({ rotated: 3, problems: [] });
    for (const name of Object.keys(files)) expect(readVersion1(join(root, name), NEW_KEY)).toEqual(CONTENT);
    expect(log.mock.calls).toEqual([["warn", expect.stringContaining("converted to version 1")]]);
  });

  test.runIf(process.platform === "linux")(
    "rotate leaves a file that lx-annotate is still writing",
    async () => {
      vi.stubEnv("LX_ANNOTATE_MASTER_KEYRING_FILE", writeRing(temporaryDirectory(), NEW_KEY, [KEY]));
      const partial = await version1();
      const root = directoryWith({ ".a.mp4.x1.tmp": partial });
      const writer = openSync(join(root, ".a.mp4.x1.tmp"), "a");
      onTestFinished(() => closeSync(writer));
      expect((await (await openStore({ root })).rotate()).problems).toMatchObject([{ code: "FILE_CHANGED" }]);
      expect(readFileSync(join(root, ".a.mp4.x1.tmp"))).toEqual(partial);
    },
  );

  test("a version that is named wins, and exclusions are added to lx-annotate's", async () => {
    vi.stubEnv("LX_ANNOTATE_MASTER_KEY", KEY);
    const store = await openStore({ root: plaintextStore(), version: 2 });
    expect(await store.repair({ exclude: ["*.log"] })).toMatchObject({ repaired: 3, skipped: 8 });
    expect(await store.rotate()).toMatchObject({ rotated: 0, unchanged: 3 });
    expect((await store.stat("videos/a.mp4")).version).toBe(2);
  });

  test("the commands have the same defaults", async () => {
    const root = directoryWith({ a: CONTENT, b: await version2(), "streamable_videos/c": CONTENT });
    const env = { LX_ANNOTATE_MASTER_KEYRING_FILE: writeRing(temporaryDirectory(), NEW_KEY, [KEY]) };
    const run = (line: string) =>
      leasehold(["files", ...line.split(" ")], { cwd: root, env, input: CONTENT });
    const written = await Promise.all(["put d --root .", "encrypt -o e"].map(run));
    written.push(await run("repair --root ."));
    expect((await run("verify --all --root .")).stdout).toContain("1 in version 2, which lx-annotate");
    written.push(await run("rotate --root ."));
    expect(written.map(({ status }) => status)).toEqual([0, 0, 0, 0]);
    for (const name of ["a", "b", "d", "e"]) expect(readVersion1(join(root, name), NEW_KEY)).toEqual(CONTENT);
    expect(readFileSync(join(root, "streamable_videos/c"))).toEqual(CONTENT);
  });
});

describe("with any other key", () => {
  test("nothing is excluded and version 2 is written, unless a call says otherwise", async () => {
    vi.stubEnv("LX_ANNOTATE_MASTER_KEY", NEW_KEY).stubEnv("LEASEHOLD_MASTER_KEY", KEY);
    const store = await openStore({ root: plaintextStore() });
    await store.put("new", CONTENT, { version: 1 });
    expect(await store.repair({ prefix: "videos", version: 1 })).toMatchObject({ repaired: 5 });
    expect(await store.repair()).toMatchObject({ repaired: 6, skipped: 0 });
    expect(await store.verify()).toMatchObject({ version1: 6, version2: 6 });
  });

  test.each([
    [undefined, [2, 2]],
    [2, [2, 2]],
    [1, [1, 1]],
    ["keep", [1, 2]],
  ] as const)(
    "rotating to the version %s gives %j, and a second run changes nothing",
    async (version, wanted) => {
      const root = directoryWith({ a: await version1(), b: await version2() });
      const store = await newStore({ root, keys: [NEW_KEY, KEY] });
      expect(await store.rotate({ version })).toMatchObject({ rotated: 2, problems: [] });
      expect(await store.rotate({ version })).toMatchObject({ rotated: 0, unchanged: 2 });
      const rotated = await newStore({ root, keys: NEW_KEY });
      expect([(await rotated.stat("a")).version, (await rotated.stat("b")).version]).toEqual(wanted);
      expect([await rotated.read("a"), await rotated.read("b")]).toEqual([CONTENT, CONTENT]);
    },
  );

  test("an upgrade is announced once, while every file is still in version 1", async () => {
    const root = directoryWith({ a: await version1(), b: await version1() });
    const log = vi.fn(() => ["a", "b"].map((name) => readVersion1(join(root, name), KEY)));
    expect(await (await newStore({ root, log })).rotate()).toMatchObject({ rotated: 2, problems: [] });
    expect(log.mock.calls).toEqual([["warn", expect.stringContaining("upgraded to version 2")]]);
    expect(log).toHaveReturnedWith([CONTENT, CONTENT]);
  });

  test("the commands take --format and --exclude, and announce an upgrade on standard error", async () => {
    const cwd = directoryWith({
      "store/a": await version1(),
      "store/web/b": CONTENT,
      "store/c.log": CONTENT,
    });
    const run = (line: string) =>
      leasehold(`files ${line} --root store --json`.split(" "), { cwd, env: { LEASEHOLD_MASTER_KEY: KEY } });
    expect((await run("repair --exclude store/web/ --exclude *.log")).json).toMatchObject({ skipped: 2 });
    expect(await run("rotate --format keep")).toMatchObject({ stderr: "", json: { unchanged: 1 } });
    expect(await run("rotate")).toMatchObject({
      stderr: expect.stringContaining("about to be upgraded"),
      json: { ok: true, rotated: 1 },
    });
  });
});

describe("an exclusion", () => {
  const NAMES = ["web", "web/a.log", "x/web/a", "x/a.log", "x/y/a.log", "a+b (1)"];

  test.each([
    ["web", ["web", "web/a.log", "x/web/a"]],
    ["web/", ["web/a.log", "x/web/a"]],
    ["./web/", ["web/a.log"]],
    ["/x/*.log", ["x/a.log"]],
    ["x/**/?.log", ["x/a.log", "x/y/a.log"]],
    ["*.log", ["web/a.log", "x/a.log", "x/y/a.log"]],
    ["a+b (1)", ["a+b (1)"]],
    ["eb", []],
  ])("%s matches %j", (pattern, names) => {
    expect(NAMES.filter(compileExclusions([pattern]))).toEqual(names);
  });

  test.each(["", "/", "../web", "!web", "*a*a*a*a*"])(
    "%j is refused before any file changes",
    async (pattern) => {
      const store = await newStore({ root: directoryWith({ a: CONTENT }) });
      await expect(store.repair({ exclude: [pattern] })).rejects.toMatchObject(failure("USAGE"));
      expect(await store.isEncrypted("a")).toBe(false);
    },
  );
});

describe("the key ring", () => {
  test.each([
    "active: /k/new\nretiring:\n- /k/a b\n- /k/ü#1\nschema_version: 1\n",
    'active: /k/new\nretiring:\n- /k/a\n  b\n- "/k/\\xFC#1"\nschema_version: 1\n',
    "---\r\n# it's a ring\r\nschema_version: 1 # v\r\nactive: '/k/new'\r\nretiring:\r\n  - \"/k/a b\" # old\r\n\r\n  - /k/ü#1",
    "schema_version: 1\nactive:\n  /k/new\nretiring: [/k/a b, '/k/ü#1']\nallow_legacy_default_salt: false\n",
    'schema_version: 1\n"active": /k/new\nretiring: [\n  /k/a b,\n  /k/ü#1,\n]\ncenter_id: null\n',
    JSON.stringify({ schema_version: 1, active: "/k/new", retiring: ["/k/a b", "/k/ü#1"] }, null, 2),
  ])("%j is read", (text) => {
    expect(parseKeyRing(text, "ring")).toEqual(["/k/new", "/k/a b", "/k/ü#1"]);
  });

  test.each([
    [KEY, "neither a field nor a list item on line 1"],
    [`schema_version: 1\nactive: ${KEY}`, "absolute path as active"],
    ["schema_version: 2\nactive: /a", "schema_version 1"],
    ["schema_version: 1\nactive: /a\nactive: /b", "repeats a field on line 3"],
    ["schema_version: 1\nactive: /a\nretired: [/b]", "unknown field"],
    ["schema_version: 1\nactive: /a\nretiring: [/b", "list of absolute paths"],
    ["schema_version: 1\nactive: /a\nretiring: [*alias]", "list of absolute paths"],
    ["schema_version: 1\nactive: /a\ncenter_id: c\ngeneration: 1", "identity salts"],
  ])("%j is refused, and no older variable is used instead", async (text, cause) => {
    vi.stubEnv("LX_ANNOTATE_MASTER_KEYRING_FILE", fileWith(text)).stubEnv("LX_ANNOTATE_MASTER_KEY", KEY);
    const error = await loadMasterKeys().catch((thrown) => thrown);
    expect(error).toMatchObject({ code: "MASTER_KEY_INVALID", message: expect.stringContaining(cause) });
    expect(inspect(error)).not.toContain(KEY);
  });

  test("wins over a stale key, is followed when it changes, and is never encrypted or overwritten", async () => {
    const root = temporaryDirectory();
    vi.stubEnv("LX_ANNOTATE_MASTER_KEY", sample(32, 7).toString("base64"));
    vi.stubEnv("LX_ANNOTATE_MASTER_KEYRING_FILE", writeRing(root, KEY));
    const store = await openStore({ root });
    await store.put("a", CONTENT);
    expect(readVersion1(join(root, "a"), KEY)).toEqual(CONTENT);
    writeRing(root, NEW_KEY, [KEY]);
    writeFileSync(join(root, "b"), await version1(NEW_KEY));
    expect(await store.read("b")).toEqual(CONTENT);
    expect(await store.repair()).toMatchObject({ repaired: 0, skipped: 3 });
    await expect(store.put("1.key", CONTENT)).rejects.toMatchObject(failure("NAME_INVALID"));
    await expect(store.copyTo("a", join(root, "ring.yml"))).rejects.toMatchObject(failure("FILE_EXISTS"));
  });
});
