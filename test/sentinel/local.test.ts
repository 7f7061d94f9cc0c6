import { existsSync, statSync } from "node:fs";
import { connect } from "node:net";
import { dirname } from "node:path";
import { text } from "node:stream/consumers";
import { describe, expect, onTestFinished, test } from "vitest";
import { type Answer, failedAnswer } from "../../src/client/answer.ts";
import { serveSentinelIpc } from "../../src/host/run/sentinel-ipc.ts";
import { readSentinelFingerprint } from "../../src/host/sentinel-fingerprint.ts";
import { sha256 } from "../../src/platform/hash.ts";

describe("the Sentinel socket", () => {
  const identity = { license_key: "KEY", license_type: "STANDARD", org_id: "org", software_id: "app" };

  async function served() {
    const answer: Answer = { ...failedAnswer("app", "valid", ""), licensed: true, expiry_date: "2030-01-01" };
    const ipc = await serveSentinelIpc({ answer: () => answer, identity: async () => identity });
    onTestFinished(ipc.close);
    const ask = async (lines: string) =>
      (await text(connect(ipc.path).end(lines)))
        .trim()
        .split("\n")
        .map((line) => JSON.parse(line));
    return { ipc, answer, ask };
  }

  test("answers each line in order, the last one even without its newline", async () => {
    const { ask } = await served();
    const lines = [
      '{"method":"get_license"}\r',
      '{"Method":"health"}',
      "",
      '{"method":7}',
      '{"method":"x"}',
      "{}",
      '{"method":"get_features"}',
    ];
    expect(await ask(lines.join("\n"))).toEqual([
      { status: "ok", license: { ...identity, expiry_date: "2030-01-01", features: {} } },
      { status: "ok" },
      { status: "error", error: "malformed request" },
      { status: "error", error: "malformed request" },
      { status: "error", error: "unknown method: x" },
      { status: "error", error: "unknown method: " },
      { status: "ok" },
    ]);
  });

  test("follows the agent's answer", async () => {
    const { ask, answer } = await served();
    answer.features = { seats: 5 };
    expect(await ask('{"method":"get_features"}\n')).toEqual([{ status: "ok", features: { seats: 5 } }]);
    Object.assign(answer, { licensed: false, message: "Revoked." });
    expect(await ask('{"method":"health"}\n')).toEqual([{ status: "error", error: "Revoked." }]);
  });

  test("ends an endless line, is private, and leaves nothing behind", async () => {
    const { ipc, ask } = await served();
    const flood = connect(ipc.path).on("error", () => undefined);
    flood.write("x".repeat(70_000));
    await new Promise((resolve) => flood.on("close", resolve));
    expect(await ask('{"method":"health"}\n')).toEqual([{ status: "ok" }]);
    expect(statSync(dirname(ipc.path)).mode & 0o077).toBe(0);
    ipc.close();
    expect(existsSync(dirname(ipc.path))).toBe(false);
  });
});

describe("Sentinel's fingerprint", () => {
  const on = (platform: NodeJS.Platform, files: Record<string, string>, output: string) =>
    readSentinelFingerprint({
      platform,
      file: (path) => files[path] ?? "",
      command: (pattern) => pattern.exec(output)?.[1] ?? "",
    });

  test.each([
    ["/dev/sda1", "sda"],
    ["/dev/nvme0n1p2", "nvme0n1"],
    ["/dev/mmcblk0p2", "mmcblk0"],
  ])("on Linux uses the disk under %s, and the processor's serial if there is no board id", (root, disk) => {
    const files = {
      [`/sys/block/${disk}/serial`]: "D",
      "/etc/machine-id": "M",
      "/proc/cpuinfo": "Model\t: Pi\nSerial\t\t: C\n",
    };
    expect(on("linux", files, root)).toBe(sha256("CDM"));
    expect(on("linux", { ...files, "/sys/class/dmi/id/product_uuid": "B" }, root)).toBe(sha256("BDM"));
  });

  test("on macOS uses the serial number and the volume's UUID", () => {
    const output =
      '  "IOPlatformUUID" = "M"\n  "IOPlatformSerialNumber" = "S"\n   Volume UUID:    V\n   Disk / Partition UUID:  P\n';
    expect(on("darwin", {}, output)).toBe(sha256("SVM"));
  });

  test("is refused where the client could not compute it either", () => {
    expect(() => on("linux", { "/etc/machine-id": "M" }, "overlay")).toThrow(
      /processor id and the disk serial/,
    );
  });
});
