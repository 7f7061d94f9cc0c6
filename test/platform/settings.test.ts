import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { formatDuration, parseDuration } from "../../src/platform/duration.ts";
import { loadConfig } from "../../src/platform/settings/file.ts";
import { resolveSettings } from "../../src/platform/settings/index.ts";
import { temporaryDirectory } from "../support/temporary.ts";

function configOf(content) {
  const dataDir = temporaryDirectory();
  writeFileSync(join(dataDir, "leasehold.toml"), content);
  return loadConfig({ dataDir });
}

test("the order of precedence is flags, environment, file, default", () => {
  const file = { path: "/etc/leasehold.toml", document: { network: { timeout: "3s" } } };
  const env = { LEASEHOLD_NETWORK_TIMEOUT: "2s" };
  const timeouts = [
    resolveSettings({ network: { timeout: "1s" } }, file, env),
    resolveSettings({}, file, env),
    resolveSettings({}, file, {}),
    resolveSettings({}, undefined, {}),
  ].map((settings) => settings.network.timeout);
  expect(timeouts).toEqual([1000, 2000, 3000, 15_000]);
});

test.each([
  ['[agent]\nsokcet = "/run/a.sock"', "agent.socket"],
  ['[agnet]\nlabel = "till"', "agent.label"],
  ['timeout = "5s"', "network.timeout"],
])("an unknown key suggests the nearest: %j", async (toml, nearest) => {
  await expect(configOf(toml)).rejects.toMatchObject({
    code: "INVALID_SETTING",
    remedy: `Did you mean ${nearest}?`,
  });
});

test("the error for a malformed value names the setting and omits the value", async () => {
  const error = await configOf('[network]\nproxy = "user:hunter2@proxy"').catch((thrown) => thrown);
  expect(error.message).toMatch(/network\.proxy in .*leasehold\.toml is not valid/);
  expect(JSON.stringify(error)).not.toContain("hunter2");
});

test("an empty value is reported as empty", async () => {
  await expect(configOf('[agent]\nlabel = ""')).rejects.toMatchObject({
    message: expect.stringMatching(/agent\.label .* is empty/),
    remedy: "It must be text, or be left out.",
  });
});

test("broken TOML is reported by line", async () => {
  await expect(configOf("[network]\ntimeout = 15s")).rejects.toThrow(/not valid TOML at line 2/);
});

test.each([
  ["[agent]\nlabel\u00a0= 'till'", "no-break space"],
  ["```toml\n[agent]\n```", "Remove the ``` lines"],
])("the remedy names characters that were pasted from a web page: %j", async (text, remedy) => {
  await expect(configOf(text)).rejects.toMatchObject({ remedy: expect.stringContaining(remedy) });
});

test.each([
  String.raw`network.ca_file = "C:\Users\sam\ca.pem"`,
  String.raw`network.ca_file = "C:\temp\new.pem"`,
  String.raw`network.ca_file = "certs\root.pem"`,
  String.raw`watchdog.services_dir = "C:\\services\"`,
  String.raw`agent.socket = "\\.\pipe\acme"`,
  String.raw`service = [{ start = ["C:\bin\run.exe"] }]`,
])("a Windows path in double quotes gets advice about backslashes: %s", async (line) => {
  await expect(configOf(line)).rejects.toMatchObject({ remedy: expect.stringContaining("backslash") });
});

test.each([String.raw`'C:\temp\new.pem'`, String.raw`"C:\\temp\\new.pem"`])(
  "the path %s, written as that advice says, is read whole",
  async (value) => {
    const { settings } = await configOf(`network.ca_file = ${value}`);
    expect(settings.network.ca_file).toContain(String.raw`C:\temp\new.pem`);
  },
);

test.each([
  ["with a BOM and CRLF", Buffer.from('\uFEFF[agent]\r\nlabel = "Caisse n°4"\r\n')],
  ["as UTF-16", Buffer.from('\uFEFF[agent]\r\nlabel = "Caisse n°4"\r\n', "utf16le")],
  ["as Windows-1252", Buffer.from('[agent]\nlabel = "Caisse n°4"', "latin1")],
])("a file saved %s is read correctly", async (_, bytes) => {
  expect((await configOf(bytes)).settings.agent.label).toBe("Caisse n°4");
});

test("durations need a unit, and are printed in their two largest units", () => {
  const texts = ["90s", "1h 30m", "1.5d", "0", "15", "-1s", "1y", "99999d"];
  expect(texts.map(parseDuration)).toEqual([90_000, 5_400_000, 129_600_000, 0, ...Array(4).fill(undefined)]);
  expect([90_000, 604_799_000, 0].map(formatDuration)).toEqual(["1m 30s", "6d 23h", "0s"]);
});
