import { readFileSync } from "node:fs";
import { join } from "node:path";
import { chromium } from "playwright-core";
import { expect, onTestFinished, test } from "vitest";
import { serve } from "../../src/files/http/server.ts";
import { createFileHandler, type HandlerOptions, signFileUrl } from "../../src/files/index.ts";
import { startLeasehold } from "../support/background.ts";
import { leaseholdJson } from "../support/child.ts";
import { findProgram, hasPrograms } from "../support/requirements.ts";
import { fileWith, flipped, KEY, NEW_KEY, newStore, sample } from "./samples.ts";

const token = "a-token-for-these-tests";
const CONTENT = sample(1000);

async function served(options: HandlerOptions = { token }) {
  const store = await newStore();
  await store.put("a b.mp4", CONTENT);
  const errors: string[] = [];
  const handler = createFileHandler(store, { ...options, onError: ({ code }) => errors.push(code) });
  const { url, close } = await serve(handler, { host: "127.0.0.1", port: 0 });
  onTestFinished(close);
  const get = (headers = {}, name = "a%20b.mp4", method = "GET") =>
    fetch(`${url}/${name}`, { method, headers: { authorization: `Bearer ${token}`, ...headers } });
  return { store, url, get, errors };
}

const bodyOf = async (response: Response) => Buffer.from(await response.arrayBuffer());

test.each([
  ["bytes=60-130", 206, 60, 131],
  ["bytes=990-", 206, 990, 1000],
  ["bytes=-5", 206, 995, 1000],
  ["bytes=-5000", 206, 0, 1000],
  ["bytes=0-99999999999999999999", 206, 0, 1000],
  ["bytes=0-1,5-6", 200, 0, 1000],
  ["bytes=9-1", 200, 0, 1000],
])("Range: %s answers %i", async (range, status, from, to) => {
  const response = await (await served()).get({ range });
  expect([response.status, await bodyOf(response)]).toEqual([status, CONTENT.subarray(from, to)]);
  expect(response.headers.get("content-range")).toBe(status === 206 ? `bytes ${from}-${to - 1}/1000` : null);
});

test.each(["bytes=1000-", "bytes=-0"])("Range: %s cannot be satisfied", async (range) => {
  const { status, headers } = await (await served()).get({ range });
  expect([status, headers.get("content-range")]).toEqual([416, "bytes */1000"]);
});

test("HEAD describes the plaintext, and its ETag lasts until the file is written again", async () => {
  const { store, get } = await served();
  const headers = Object.fromEntries((await get({}, undefined, "HEAD")).headers);
  expect(headers).toMatchObject({
    "content-length": "1000",
    "content-type": "video/mp4",
    "cache-control": "no-store",
  });
  const { etag } = headers;
  const statuses = () =>
    Promise.all(
      [{ "if-none-match": `W/${etag}` }, { "if-match": etag }, { "if-range": etag, range: "bytes=0-0" }].map(
        async (conditions) => (await get(conditions)).status,
      ),
    );
  expect(await statuses()).toEqual([304, 200, 206]);
  await store.put("a b.mp4", sample(1000, 1));
  expect(await statuses()).toEqual([200, 412, 200]);
});

test("a signed URL opens one file, until it expires", async () => {
  const { store, url: base, get } = await served();
  await store.put("other", CONTENT);
  const status = async (url: string) => (await fetch(url)).status;
  const signed = signFileUrl("a b.mp4", { token, base });
  expect(await status(signed)).toBe(200);
  expect(await status(signed.replace("a%20b.mp4", "other"))).toBe(401);
  expect(await status(signed.replace("expires=", "expires=1"))).toBe(401);
  expect(await status(signFileUrl("other", { token, base, expires: new Date(Date.now() - 1) }))).toBe(401);
  expect(await status(signFileUrl("other", { token: `${token}2`, base }))).toBe(401);
  expect([await status(`${base}/other`), await status(`${base}/absent`)]).toEqual([401, 401]);
  expect((await get({ authorization: "Bearer wrong" })).status).toBe(401);
});

test("only stored, encrypted files are served, and never as pages", async () => {
  const { store, get, errors } = await served();
  fileWith("plain", "plain", store.root);
  await store.put("page.html", Buffer.alloc(0));
  for (const name of ["absent", "", "..%2Fx", "%2Fx", "%00", "%ff"])
    expect((await get({}, name)).status).toBe(404);
  expect((await get({}, "page.html")).headers.get("content-type")).toBe("application/octet-stream");
  expect((await get({}, "page.html", "PUT")).status).toBe(405);
  expect([(await get({}, "plain")).status, errors]).toEqual([500, ["NOT_ENCRYPTED"]]);
});

test("damage is an error status at the start of a range, and a broken connection further in", async () => {
  const { store, get, errors } = await served();
  fileWith(flipped(readFileSync(join(store.root, "a b.mp4")), -70), "a b.mp4", store.root);
  expect((await get({ range: "bytes=900-" })).status).toBe(500);
  await expect(get().then(bodyOf)).rejects.toThrow();
  await expect.poll(() => errors).toEqual(["FILE_DAMAGED", "FILE_DAMAGED"]);
});

test("a vendor's own server can set a path prefix and an access rule, and needs a rule or a token", async () => {
  const { store, get } = await served({
    prefix: "/media",
    authorize: (_, name) => !name.startsWith("private/"),
  });
  await store.put("private/a", CONTENT);
  const names = ["media/a%20b.mp4", "a%20b.mp4", "media/private/a", "media/.%2Fprivate/a"];
  expect(await Promise.all(names.map(async (name) => (await get({}, name)).status))).toEqual([
    200, 404, 401, 401,
  ]);
  expect(() => createFileHandler(store, {})).toThrow(/token/);
});

/** Ten minutes of 16-bit mono at 44.1 kHz: too long for a browser to fetch it all before it seeks. */
function longWav(): Buffer {
  const wav = Buffer.alloc(44 + 600 * 88_200);
  wav.write("RIFF....WAVEfmt ");
  wav.write("data", 36);
  const fields = {
    4: wav.length - 8,
    16: 16,
    20: 0x1_0001,
    24: 44_100,
    28: 88_200,
    32: 0x10_0002,
    40: wav.length - 44,
  };
  for (const [at, value] of Object.entries(fields)) wav.writeUInt32LE(value, Number(at));
  return wav;
}

test.runIf(hasPrograms("chromium"))(
  "Chromium seeks in a file from `files serve`, across a rotation too",
  async () => {
    const store = await newStore({ chunkSize: undefined });
    await store.put("long.wav", longWav());
    const env = { LEASEHOLD_MASTER_KEY_FILE: fileWith(KEY), LEASEHOLD_FILES_TOKEN: token };
    const server = startLeasehold(["files", "serve", "--root", store.root, "--listen", "127.0.0.1:0"], {
      env,
    });
    const [base] = await server.waitForOutput(/http:\S+/);
    const { url } = await leaseholdJson(["files", "url", "long.wav", "--base", base], { env });

    const args = ["--disable-background-networking", "--disable-component-update", "--disable-quic"];
    const browser = await chromium.launch({ executablePath: findProgram("chromium"), args });
    onTestFinished(() => browser.close());
    const page = await browser.newPage();
    const starts: number[] = [];
    page.on("response", (response) =>
      starts.push(Number(/\d+/.exec(response.headers()["content-range"] ?? ""))),
    );
    await page.goto(base);
    await page.setContent(`<video muted src="${url}"></video>`);
    await page.waitForFunction("document.querySelector('video').duration === 600");
    const playFrom = async (seconds: number) => {
      await page.$eval("video", (video, time) => Object.assign(video, { currentTime: time }).play(), seconds);
      await page.waitForFunction(`document.querySelector('video').currentTime > ${seconds + 0.1}`);
      expect(starts.some((start) => Math.abs(start / 88_200 - seconds) < 5)).toBe(true);
    };

    await playFrom(550);
    fileWith(`${NEW_KEY}\n${KEY}`, "file", join(env.LEASEHOLD_MASTER_KEY_FILE, ".."));
    expect(await leaseholdJson(["files", "rotate", "--root", store.root], { env })).toMatchObject({
      rotated: 1,
    });
    await playFrom(350);
    expect(await server.stop()).toMatchObject({ status: 0, stderr: "" });
  },
);
