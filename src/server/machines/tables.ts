import type { Generated } from "kysely";
import type { ErrorCode } from "../../platform/errors.ts";
import { required } from "../licenses/tables.ts";
import type { Machine } from "../licensing/machines/machine.ts";
import { createTableWithId, type Migration } from "../store/store.ts";

declare module "../store/store.ts" {
  interface Tables {
    machines: Machine;
    machine_history: {
      id: Generated<number>;
      machine_id: string;
      at: number;
      event: string;
      message: string;
    };
    /** The last refusal of each machine that a licence has not let in since. */
    refusals: {
      license_id: string;
      machine_id: string;
      label: string | null;
      at: number;
      code: ErrorCode;
      message: string;
    };
    /** How a machine stood under each licence that it has left for another. */
    past_seats: Pick<Machine, "license_id" | "status" | "spent_seconds"> & { machine_id: string };
    trial_marks: { software_id: string; mark: string; license_id: string; started_at: number };
    transfers: { license_id: string; at: number; from_machine: string; to_machine: string };
  }
}

export const createMachines: Migration = async ({ db: { schema } }) => {
  await schema
    .createTable("machines")
    .addColumn("id", "text", (column) => column.primaryKey())
    .addColumn("license_id", "text", (column) => column.notNull().references("licenses.id"))
    .addColumn("status", "text", required)
    .addColumn("revision", "bigint", required)
    .addColumn("created_at", "bigint", required)
    .addColumn("activated_at", "bigint", required)
    .addColumn("changed_at", "bigint", required)
    .addColumn("trial_started_at", "bigint")
    .addColumn("public_key", "text", required)
    .addColumn("key_hash", "text", required)
    .addColumn("displaced_key", "text")
    .addColumn("takeovers", "text", required)
    .addColumn("encryption_key_pem", "text")
    .addColumn("label", "text")
    .addColumn("platform", "text")
    .addColumn("software_version", "text")
    .addColumn("host_hash", "text")
    .addColumn("fingerprint", "text")
    .addColumn("protocol", "integer", required)
    .addColumn("delivery", "text", required)
    .addColumn("last_seen_at", "bigint", required)
    .addColumn("outcome", "text", required)
    .addColumn("leased_at", "bigint", required)
    .addColumn("lease_until", "bigint", required)
    .addColumn("file_lease_until", "bigint", required)
    .addColumn("seat_until", "bigint")
    .addColumn("spent_seconds", "bigint", required)
    .addColumn("alerts", "text")
    .addColumn("replay", "text", required)
    .addColumn("returned_by", "text")
    .addColumn("tokens", "text", required)
    .addColumn("copied_at", "bigint")
    .addColumn("secrets_digest", "text")
    .addColumn("secrets_due_at", "bigint")
    .execute();
  // No index holds a column that the heartbeat of a fixed seat changes.
  const index = (name: string, ...columns: string[]) =>
    schema.createIndex(`machines_${name}`).on("machines").columns(columns);
  await index("by_age", "created_at", "id").execute();
  await index("by_license", "license_id", "created_at", "id").execute();
  await index("by_status", "status", "created_at", "id").execute();
  await index("copied", "copied_at", "id").where("copied_at", "is not", null).execute();
  await index("floating", "seat_until").where("seat_until", "is not", null).execute();
};

export const createMachineRecords: Migration = async (store) => {
  const { schema } = store.db;
  await createTableWithId(store, "machine_history")
    .addColumn("machine_id", "text", required)
    .addColumn("at", "bigint", required)
    .addColumn("event", "text", required)
    .addColumn("message", "text", required)
    .execute();
  await schema
    .createIndex("machine_history_of")
    .on("machine_history")
    .columns(["machine_id", "id"])
    .execute();

  await schema
    .createTable("refusals")
    .addColumn("license_id", "text", required)
    .addColumn("machine_id", "text", required)
    .addColumn("label", "text")
    .addColumn("at", "bigint", required)
    .addColumn("code", "text", required)
    .addColumn("message", "text", required)
    .addPrimaryKeyConstraint("refusals_key", ["license_id", "machine_id"])
    .execute();
  await schema.createIndex("refusals_of_machine").on("refusals").column("machine_id").execute();
  await schema.createIndex("refusals_by_age").on("refusals").column("at").execute();

  await schema
    .createTable("past_seats")
    .addColumn("machine_id", "text", required)
    .addColumn("license_id", "text", required)
    .addColumn("status", "text", required)
    .addColumn("spent_seconds", "bigint", required)
    .addPrimaryKeyConstraint("past_seats_key", ["machine_id", "license_id"])
    .execute();

  await schema
    .createTable("trial_marks")
    .addColumn("software_id", "text", required)
    .addColumn("mark", "text", required)
    .addColumn("license_id", "text", required)
    .addColumn("started_at", "bigint", required)
    .addPrimaryKeyConstraint("trial_marks_key", ["software_id", "mark"])
    .execute();
  await schema.createIndex("trial_marks_by_age").on("trial_marks").column("started_at").execute();

  await schema
    .createTable("transfers")
    .addColumn("license_id", "text", required)
    .addColumn("at", "bigint", required)
    .addColumn("from_machine", "text", required)
    .addColumn("to_machine", "text", required)
    .execute();
  await schema.createIndex("transfers_of_license").on("transfers").columns(["license_id", "at"]).execute();
};
