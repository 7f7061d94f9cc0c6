import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { openSnapshots } from "../../dist/database/index.js";
import { freePort, leaseholdJson, spawnLeasehold } from "../../test/support/child.ts";
import { interleavedMedians, report, timed } from "../report.ts";

const [FEW, MANY] = [10_000, 100_000];

export async function run(): Promise<void> {
  const directory = mkdtempSync(join(tmpdir(), "lh-bench-"));
  const vendor = ["--data-dir", join(directory, "vendor")];
  const listen = `127.0.0.1:${await freePort()}`;
  await leaseholdJson(["server", "init", "--url", `http://${listen}`, ...vendor]);
  const server = spawnLeasehold(["server", "start", "--listen", listen, ...vendor]);
  const newDevice = (token: string) =>
    openSnapshots({
      dataDir: mkdtempSync(join(directory, "device-")),
      settings: { keystore: { backend: "file" } },
      server: `http://${listen}`,
      token,
    });

  /** Fills an account, and returns a measurement of its rehydration on a new device. */
  async function account(count: number): Promise<() => Promise<number>> {
    const { token } = await leaseholdJson(["account", "token", `holds-${count}`, ...vendor]);
    const writer = await newDevice(token);
    writer.database.transaction(() => {
      for (let n = 0; n < count; n++)
        writer.put(crypto.randomUUID(), { position: n, title: "x".repeat(150) });
    })();
    await writer.sync();
    await writer.close();
    return async () => {
      const opening = newDevice(token);
      const time = await timed(() => opening);
      const reader = await opening;
      if (reader.list().length !== count) throw new Error("The rehydration missed some snapshots.");
      await reader.close();
      return time;
    };
  }

  try {
    await server.waitForOutput(/listening/);
    const [none, ...totals] = await interleavedMedians(
      3,
      await account(0),
      await account(FEW),
      await account(MANY),
    );
    const [few, many] = totals.map((total) => total - none);
    const times = `${Math.round(many)} ms for ${MANY} against ${Math.round(few)} ms for ${FEW}, after ${Math.round(none)} ms to open`;
    report("rehydration time per snapshot, at ten times as many", many / MANY / (few / FEW), "x", times, {
      atMost: 1.25,
    });
  } finally {
    await server.stop();
    rmSync(directory, { recursive: true, force: true });
  }
}
