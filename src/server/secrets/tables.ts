import { z } from "zod";
import { LeaseholdError } from "../../platform/errors.ts";
import type { Context } from "../context.ts";
import type { Machine } from "../machines/machine.ts";
import type { Migration } from "../store/store.ts";
import { EMPTY_LEDGER, type Ledger } from "./ledger.ts";

declare module "../store/store.ts" {
  interface Tables {
    secret_ledgers: {
      machine_id: string;
      /** Wrapped JSON. It is always read and written whole, and nothing searches it. */
      ledger: string;
    };
  }
}

export const createSecretLedgers: Migration = async ({ db }) => {
  await db.schema
    .createTable("secret_ledgers")
    .addColumn("machine_id", "text", (column) =>
      column.primaryKey().references("machines.id").onDelete("cascade"),
    )
    .addColumn("ledger", "text", (column) => column.notNull())
    .execute();
};

const purposeOf = (id: string): string => `secrets:${id}`;

export const machineId = z.string().trim().min(1).max(128);

interface MachineLedger {
  machine: Machine;
  ledger: Ledger;
}

export async function readLedger(context: Context, id: string, lock = false): Promise<MachineLedger> {
  const { db, wrapper } = context;
  const query = db.selectFrom("machines").selectAll().where("id", "=", id);
  const machine = await (lock ? query.forNoKeyUpdate() : query).executeTakeFirst();
  if (!machine) {
    throw new LeaseholdError("UNKNOWN_MACHINE", "The server has no machine with that id.", {
      remedy: "`leasehold machine list` shows the ids.",
    });
  }
  const row = await db
    .selectFrom("secret_ledgers")
    .select("ledger")
    .where("machine_id", "=", id)
    .executeTakeFirst();
  return {
    machine,
    ledger: row ? JSON.parse(wrapper.unwrap(row.ledger, purposeOf(id)).toString()) : EMPTY_LEDGER,
  };
}

/** Keeps other nodes from changing the ledger until the transaction ends. */
export function lockLedger(context: Context, id: string): Promise<MachineLedger> {
  return readLedger(context, id, true);
}

export async function writeLedger({ db, wrapper }: Context, id: string, content: Ledger): Promise<void> {
  const ledger = wrapper.wrap(JSON.stringify(content), purposeOf(id));
  await db
    .insertInto("secret_ledgers")
    .values({ machine_id: id, ledger })
    .onConflict((conflict) => conflict.column("machine_id").doUpdateSet({ ledger }))
    .execute();
}

/** The report that needs no answer until `dueAt`, noted in the row that every heartbeat reads anyway. */
interface Steady {
  digest: string;
  dueAt: number;
}

export async function setSteady({ db }: Context, id: string, steady: Steady | undefined): Promise<void> {
  await db
    .updateTable("machines")
    .set({ secrets_digest: steady?.digest ?? null, secrets_due_at: steady?.dueAt ?? null })
    .where("id", "=", id)
    .execute();
}
