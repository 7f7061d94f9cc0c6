import type Sqlite from "better-sqlite3-multiple-ciphers";
import { openBare, openIn, reportRekey, withDatabaseOf } from "../rekey.ts";
import { interleavedMedians, report, timed } from "../report.ts";

type Queried = Pick<Sqlite.Database, "prepare" | "transaction">;

/** Uses cached pages and very small statements, where the wrapper's overhead is most visible. */
const WORKLOADS: Record<string, (database: Queried) => () => void> = {
  "point reads"(database) {
    const read = database.prepare("SELECT day FROM notes WHERE id = ?");
    return () => {
      for (let id = 1; id <= 3000; id++) read.get(id);
    };
  },
  "reads prepared each time": (database) => () => {
    for (let id = 1; id <= 1000; id++) database.prepare("SELECT day FROM notes WHERE id = ?").get(id);
  },
  "range reads"(database) {
    const read = database.prepare("SELECT * FROM notes WHERE day = ?");
    return () => {
      for (let day = 0; day < 40; day++) read.all(day);
    };
  },
  "writes in a transaction"(database) {
    const write = database.prepare("UPDATE notes SET body = ? WHERE id = ?");
    let version = 0;
    return database.transaction(() => {
      for (let n = 0; n < 3000; n++) write.run(`version ${version++}`, 5000 + (n % 20));
    });
  },
};

export async function run(): Promise<void> {
  await reportRekey(100, 5);
  await withDatabaseOf(10, async (dataDir) => {
    const database = await openIn(dataDir);
    await database.rekey();
    const bare = await openBare(dataDir);
    for (const [name, workload] of Object.entries(WORKLOADS)) {
      const [ours, theirs] = await interleavedMedians(
        101,
        ...[database, bare].map(workload).map((work) => () => timed(work)),
      );
      const times = `${ours.toFixed(2)} ms against ${theirs.toFixed(2)} ms`;
      report(`${name} over the bare driver`, ours / theirs, "x", times, { atMost: 1.05 });
    }
    bare.close();
    await database.close().closed;
  });
}
