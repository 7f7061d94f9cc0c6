import { LeaseholdError } from "../../platform/errors.ts";
import type { Context } from "../runtime/context.ts";
import { readFacts } from "../runtime/facts.ts";
import { migrate } from "../store/migrate.ts";
import { openStore } from "../store/open.ts";
import { inTransaction, lockName, type Store, using } from "../store/store.ts";
import { transfer } from "../store/transfer.ts";
import { whileStopped } from "./directory.ts";
import { alreadyInitialized } from "./initialize.ts";
import { type NodeOptions, withNode } from "./node.ts";

/** Copies the embedded database into an empty PostgreSQL one, all or nothing. The original stays. */
export function copyToPostgres(options: NodeOptions, url: string): Promise<{ rows: number }> {
  const { dataDir, settings } = options;
  const { database_url } = settings.server;
  if (database_url !== undefined && database_url !== url) {
    throw new LeaseholdError("USAGE", "This server already uses PostgreSQL.", {
      remedy: "Move it with `leasehold server backup` and `restore`.",
    });
  }
  const embedded = { ...settings, server: { ...settings.server, database_url: undefined } };
  return withNode({ ...options, settings: embedded }, ({ context }) =>
    whileStopped(dataDir, () =>
      using(openStore(dataDir, { ...settings.server, database_url: url }, "maintenance"), (target) =>
        fill(target, context.forWorkload("maintenance")),
      ),
    ),
  );
}

async function fill(target: Store, source: Context): Promise<{ rows: number }> {
  await migrate(target);
  return inTransaction(target, async (to) => {
    await lockName(to, "facts");
    if (await readFacts(to)) throw alreadyInitialized("the PostgreSQL database");
    return { rows: await source.transaction((from) => transfer(from, to)) };
  });
}
