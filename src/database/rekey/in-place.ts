import { LeaseholdError } from "../../platform/errors.ts";
import { connect, quoted } from "../sqlite/driver.ts";
import { runOnMainThread } from "../sqlite/job.ts";
import { rotationTimeSql } from "../sqlite/meta.ts";
import { sampleOf } from "../sqlite/sample.ts";
import { logStep, type Rotation, requireClosable } from "./rotation.ts";

/**
 * `PRAGMA rekey`, in one transaction under a rollback journal. It holds the event loop, since the file is of no
 * use to anyone meanwhile. Both keys must have the file's salt, for recovery finds only one salt to derive with.
 */
export function rekeyInPlace(rotation: Rotation): void {
  const { dbFile, reopenable, from, to } = rotation;
  const { system, layout } = dbFile;
  requireClosable(rotation);
  const resume = reopenable.suspend();
  // When the driver rolls back, it writes the old pages under the new key. Without spilling it either has
  // written none, or has them all in its journal, so the file never ends up under a mixture.
  const sql = `PRAGMA journal_mode = DELETE; PRAGMA synchronous = EXTRA; PRAGMA cache_spill = OFF;
    PRAGMA rekey = ${quoted(to.raw)}`;
  let switched = false;
  try {
    logStep(dbFile, "closed");
    runOnMainThread(system.driver, { path: layout.file, key: from, sql }, reopenable.applySetup);
    logStep(dbFile, "rewritten");
  } finally {
    // The file says which key it is under. What the pragma answered is not trusted.
    switched = !sampleOf(layout.file)?.pages.some(from.authenticates);
    if (switched) rotation.switched();
    const connection = connect(system.driver, layout.file, (switched ? to : from).raw);
    try {
      if (switched) connection.exec(rotationTimeSql(system.clock.now()));
    } finally {
      resume(connection);
    }
  }
  if (!switched) throw new LeaseholdError("REKEY_FAILED", "The driver left the database under its old key.");
}
