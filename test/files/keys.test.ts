import { mkdirSync, readFileSync, renameSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { inspect } from "node:util";
import { afterEach, describe, expect, test, vi } from "vitest";
import { loadMasterKeys, openStore } from "../../src/files/index.ts";
import { openKeyRing } from "../../src/files/key-ring.ts";
import { silentLog } from "../../src/platform/log.ts";
import { leasehold, leaseholdJson } from "../support/child.ts";
import { asRootIn } from "../support/sudo.ts";
import { temporaryDirectory } from "../support/temporary.ts";
import { failure, fileWith, namesIn, sample } from "./samples.ts";

const bytes = Buffer.concat([Buffer.from([0xfb, 0xff, 0xbf]), sample(29)]);
const text = `${bytes.toString("base64url")}=`;
const loaded = async (options = {}) => (await loadMasterKeys(options)).map((key) => key.export());

afterEach(() => vi.unstubAllEnvs());

test.each(
  Object.entries({
    "with CRLF and a BOM": `\ufeff${text}\r\n`,
    "by PowerShell": Buffer.from(`\ufeff${text}\r\n`, "utf16le"),
    "in quotes": ` "${text}" \n`,
    "in a word processor's quotes": `“${text}”\u00a0`,
    "without padding": text.slice(0, -1),
    "in the standard alphabet": bytes.toString("base64"),
    "under a comment": `# made in March\n\n${text}\n\n`,
  }),
)("a key saved %s is the same key", async (_, content) => {
  expect(await loaded({ keyFile: fileWith(content) })).toEqual([bytes]);
});

test.each([
  [bytes.toString("hex"), /in hex/],
  [bytes.toString("hex", 0, 16), /in hex/],
  [text.slice(0, 30), /has 22 bytes/],
  [`${text}\nnot a key\n`, /on line 2 .* not base64/],
  ["\n", /no key in/],
])("a bad key is refused with its cause, and is not repeated (%#)", async (content, cause) => {
  const error = await loadMasterKeys({ keyFile: fileWith(content) }).catch((thrown) => thrown);
  expect(error).toMatchObject({ code: "MASTER_KEY_INVALID", message: expect.stringMatching(cause) });
  expect(inspect(error)).not.toContain(content.slice(0, 16).padEnd(16, "?"));
});

test("each source of keys takes precedence over the later ones", async () => {
  const dataDir = temporaryDirectory();
  const options = { dataDir, log: silentLog };
  await (await openKeyRing(options)).add(bytes);
  expect(await loaded(options)).toEqual([bytes]);
  const names = [
    "LX_ANNOTATE_MASTER_KEY_FILE",
    "LX_ANNOTATE_MASTER_KEY",
    "LEASEHOLD_MASTER_KEY_FILE",
    "LEASEHOLD_MASTER_KEY",
  ];
  for (const [seed, name] of names.entries()) {
    const key = sample(24, seed).toString("base64");
    vi.stubEnv(name, name.endsWith("FILE") ? fileWith(key) : key);
    expect(await loaded(options)).toEqual([sample(24, seed)]);
  }
  expect(await loaded({ keyFile: fileWith(text) })).toEqual([bytes]);
});

test("an unreadable key file is an error, and no later source is used instead", async () => {
  vi.stubEnv("LEASEHOLD_MASTER_KEY_FILE", join(temporaryDirectory(), "gone"));
  vi.stubEnv("LX_ANNOTATE_MASTER_KEY", text);
  await expect(loadMasterKeys()).rejects.toMatchObject(failure("FILE_NOT_FOUND"));
  await expect(loadMasterKeys({ keyFile: "/dev/zero" })).rejects.toMatchObject(failure("FILE_TOO_LARGE"));
});

test("with no key, nothing is written and no key is generated", async () => {
  const cwd = temporaryDirectory();
  const run = await leasehold("files put a --root store --data-dir data --json".split(" "), {
    cwd,
    input: "x",
  });
  expect([run.status, run.json.code]).toEqual([1, "MASTER_KEY_MISSING"]);
  expect(namesIn(cwd)).toEqual([]);
});

test("keygen -o writes for the owner only, and never overwrites", async () => {
  const path = join(temporaryDirectory(), "key");
  await leaseholdJson(["files", "keygen", "-o", path]);
  const written = readFileSync(path, "utf8");
  expect(written).toMatch(/^[\w-]{43}=\n$/);
  expect(statSync(path).mode & 0o777).toBe(0o600);
  expect((await leasehold(["files", "keygen", "-o", path, "--json"])).json.code).toBe("FILE_EXISTS");
  const over = await leasehold(["files", "encrypt", "--key-file", path, "-o", path, "--json"], {
    input: "x",
  });
  expect(over.json.code).toBe("FILE_EXISTS");
  expect(readFileSync(path, "utf8")).toBe(written);
});

describe("the keystore's ring", () => {
  test("loses none of the keys that are added at once", async () => {
    const options = { dataDir: temporaryDirectory(), log: silentLog };
    const keys = [1, 2, 3, 4].map((seed) => sample(32, seed));
    await Promise.all(keys.map(async (key) => (await openKeyRing(options)).add(key)));
    expect((await loaded(options)).sort(Buffer.compare)).toEqual(keys.sort(Buffer.compare));
  });

  test("is not overwritten through a store that contains it", async () => {
    const root = temporaryDirectory();
    const options = { dataDir: join(root, "data"), log: silentLog };
    await (await openKeyRing(options)).add(bytes);
    const put = (await openStore({ root, ...options })).put("data/keys/files.json", sample(1));
    await expect(put).rejects.toMatchObject(failure("NAME_INVALID"));
    expect(await loaded(options)).toEqual([bytes]);
  });

  test.runIf(process.platform !== "win32")("can be read by root, but not rewritten by root", async () => {
    const options = { dataDir: temporaryDirectory(), log: silentLog };
    const ring = await openKeyRing(options);
    await ring.add(bytes);
    asRootIn(options.dataDir);
    await expect(ring.add(sample(32))).rejects.toMatchObject(failure("PERMISSION_DENIED"));
    await expect(ring.remember("/store")).rejects.toMatchObject(failure("PERMISSION_DENIED"));
    expect(await loaded(options)).toEqual([bytes]);
  });

  test.each(["v1", "v2"])("keeps a key until no %s file needs it", async (format) => {
    const cwd = temporaryDirectory();
    const run = (line: string) => leasehold(`files ${line} --data-dir data --json`.split(" "), { cwd });
    writeFileSync(join(cwd, "in"), "mine");
    const old = (await run("keygen --keystore")).json.key_id;
    expect((await run(`retire ${old} --yes`)).json.error).toMatch(/New files are written/);
    await run(`put a in --root store --format ${format}`);
    const fresh = (await run("keygen --keystore")).json.key_id;
    expect((await run(`retire ${old} --yes`)).json).toMatchObject({ code: "MASTER_KEY_IN_USE" });

    expect((await run("rotate --root store")).json).toMatchObject({ ok: true, rotated: 1 });
    renameSync(join(cwd, "store"), join(cwd, "moved"));
    expect((await run(`retire ${old} --yes`)).json.remedy).toMatch(/Mount it/);
    mkdirSync(join(cwd, "store"));
    expect((await run(`retire ${old} --yes`)).json.error).toMatch(/holds no encrypted file/);
    expect((await run(`retire ${old} --yes --forget store --root moved`)).status).toBe(0);
    expect((await run("keys")).json).toEqual([{ key_id: fresh, bits: 256, writes: true }]);
    expect((await run("cat a --root moved")).stdout).toBe("mine");
  });
});
