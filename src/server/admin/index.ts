import { DAY } from "../../platform/duration.ts";
import type { Subject } from "../subject.ts";
import { openApiRoute } from "./openapi.ts";
import { createAdminTables } from "./tables.ts";
import { tokenRoutes } from "./token-routes.ts";
import { listAudit } from "./trail.ts";

export const subject: Subject = {
  name: "admin",
  migrations: [createAdminTables],
  routes: [...tokenRoutes, listAudit, openApiRoute],
  retention: [
    { table: "audit", column: "at", keep: ({ server }) => server.audit_retention },
    { table: "admin_tokens", column: "revoked_at", keep: ({ server }) => server.audit_retention },
    { table: "admin_tokens", column: "expires_at", keep: ({ server }) => server.audit_retention },
    { table: "idempotency_keys", column: "created_at", keep: () => 30 * DAY },
  ],
};
