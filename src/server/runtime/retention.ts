import { sql } from "kysely";
import { HOUR } from "../../platform/duration.ts";
import type { Context, Job, Retention } from "./context.ts";

/** Small enough that heartbeats get their turn between two batches. */
const BATCH = 1000;

export const retentionJob: Job = {
  name: "retention",
  every: HOUR,
  async run(context, signal) {
    for (const rule of context.modules.flatMap((module) => module.retention ?? [])) {
      while (!signal.aborted && (await deleteBatch(context, rule)) === BATCH);
    }
  },
};

async function deleteBatch({ db, engine, clock, settings }: Context, rule: Retention): Promise<number> {
  const table = sql.table(rule.table);
  const row = sql.raw(engine === "sqlite" ? "rowid" : "ctid");
  const old = sql`${sql.ref(rule.column)} < ${Math.floor(clock.now() - rule.keep(settings))}`;
  const batch = sql`select ${row} from ${table} where ${old} limit ${BATCH}`;
  const among = engine === "sqlite" ? sql`in (${batch})` : sql`= any(array(${batch}))`;
  const { numAffectedRows } = await sql`delete from ${table} where ${row} ${among} and ${old}`.execute(db);
  return Number(numAffectedRows);
}
