import { DAY } from "../../platform/duration.ts";
import { openApiRoute } from "../api/admin/openapi.ts";
import { listAudit } from "../auth/audit.ts";
import { tokenRoutes } from "../auth/token-operations.ts";
import type { ServerModule } from "../subject.ts";
import { createAdminTables } from "./tables.ts";

export const subject: ServerModule = {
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
