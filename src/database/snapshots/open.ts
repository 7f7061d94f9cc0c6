import { PULL_PATH, parsePullReply } from "../../protocol/snapshots.ts";
import { Database } from "../database.ts";
import { Life } from "../life.ts";
import type { System } from "../system.ts";
import { ANONYMOUS, snapshotsAreSynced } from "./cache.ts";
import { accountOf, Credentials } from "./credentials.ts";
import { Replica, type SnapshotOptions } from "./replica.ts";
import { Snapshots } from "./store.ts";

export async function openSnapshotsOn(system: System, options: SnapshotOptions = {}): Promise<Snapshots> {
  const { name = "snapshots", token } = options;
  const given = new Credentials(system, token === undefined ? ANONYMOUS : accountOf(token), options);
  const life = await Life.open(system, name, options, {
    rehydrate: given.usable ? () => replica.sync() : undefined,
    reach: () =>
      given.poster(new AbortController().signal)(PULL_PATH, { epoch: null, after: 0 }, parsePullReply),
    afterReset: () => replica.restore(),
    async isSynced() {
      if (!snapshotsAreSynced(database) && replica.credentials.usable) await replica.sync();
      return snapshotsAreSynced(database);
    },
  });
  const database = new Database(life);
  let replica: Replica;
  try {
    replica = new Replica(system, life, database, options);
  } catch (error) {
    await database.close().closed;
    throw error;
  }
  await life.begin();
  return new Snapshots(replica);
}
