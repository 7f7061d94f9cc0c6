/** The overview at two sizes of fleet, and a spreadsheet at two sizes, on SQLite. */
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { systemClock } from "../../src/platform/clock.ts";
import { resolveSettings } from "../../src/platform/settings/index.ts";
import { loadVendor, type Vendor } from "../../src/protocol/vendor.ts";
import { initialize } from "../../src/server/app/initialize.ts";
import { type ServerNode, withNode } from "../../src/server/app/node.ts";
import { keepCensus, takeCensus } from "../../src/server/overview/census.ts";
import { makeKeys, seed } from "../fleet/seed.ts";
import { interleavedMedians, report, timed } from "../report.ts";

async function withServer<T>(work: (node: ServerNode, vendor: Vendor) => Promise<T>): Promise<T> {
  const dataDir = mkdtempSync(join(tmpdir(), "lh-"));
  try {
    const place = { dataDir, settings: resolveSettings(), clock: systemClock };
    const { vendor_file } = await initialize(place, "https://licensing.test");
    return await withNode(place, (node) => work(node, loadVendor(vendor_file)));
  } finally {
    rmSync(dataDir, { recursive: true });
  }
}

function overviewOf(size: number): Promise<{ request: number; count: number }> {
  return withServer(async (node, vendor) => {
    await seed(node, vendor, size, makeKeys(1));
    const count = await timed(async () => keepCensus(node.context, await takeCensus(node.context)));
    const [request] = await interleavedMedians(101, () => timed(() => node.admin("GET", "/overview")));
    return { request, count };
  });
}

function importOf(size: number): Promise<number> {
  const rows = Array.from({ length: size }, (_, n) => `Customer ${n} Ltd,editor viewer,5,2090-03-25`);
  const csv = ["customer,packages,machines,expires", ...rows].join("\n");
  return withServer(({ admin }) => timed(() => admin("POST", "/license-import", { csv })));
}

export async function run(): Promise<void> {
  const against = (large: number, small: number): string =>
    `${large.toFixed(1)} ms against ${small.toFixed(1)} ms`;
  const [small, large] = [await overviewOf(100_000), await overviewOf(1_000_000)];
  const sizes = "1,000,000 machines against 100,000";
  report(`overview, ${sizes}`, large.request / small.request, "x", against(large.request, small.request), {
    atMost: 2,
  });
  report(
    `background count without its rests, ${sizes}`,
    large.count / small.count,
    "x",
    against(large.count, small.count),
  );
  const [few, many] = [await importOf(10_000), await importOf(100_000)];
  report("import, 100,000 rows against 10,000", many / few, "x", against(many, few));
}
