import { z } from "zod";
import type { Retention } from "../runtime/context.ts";
import { PAGING, pageOf, pageSchema } from "../runtime/paging.ts";
import { readOperation } from "./operation.ts";

const auditRecord = z.object({
  id: z.number(),
  at: z.iso.datetime(),
  actor: z.string(),
  action: z.string(),
  target: z.string().nullable(),
  details: z.record(z.string(), z.unknown()),
});

export type AuditRecord = z.output<typeof auditRecord>;

const filter = z.string().max(256).optional();

export const listAudit = readOperation({
  summary: "Read the audit trail, newest first",
  scopes: ["audit:read"],
  input: z.strictObject({
    ...PAGING,
    cursor: PAGING.cursor.refine((text = "0") => /^\d{1,15}$/.test(text), "It is no cursor of this list"),
    actor: filter,
    action: filter,
    target: filter,
  }),
  output: pageSchema(auditRecord),
  async run({ db }, { limit, cursor, ...filters }) {
    let query = db.selectFrom("audit").selectAll();
    for (const column of ["actor", "action", "target"] as const) {
      if (filters[column]) query = query.where(column, "=", filters[column]);
    }
    if (cursor) query = query.where("id", "<", Number(cursor));
    const rows = await query
      .orderBy("id", "desc")
      .limit(limit + 1)
      .execute();
    const records = rows.map((row) => ({
      ...row,
      at: new Date(row.at).toISOString(),
      details: JSON.parse(row.details),
    }));
    return pageOf(records, limit, ({ id }) => id);
  },
});

export const AUDIT_RETENTION: Retention = {
  table: "audit",
  column: "at",
  keep: ({ server }) => server.audit_retention,
};
