import { assetRoutes } from "../api/admin/console-assets.ts";
import { createSessions, sessionOf, sessionRoutes } from "../api/admin/console-sessions.ts";
import type { ServerModule } from "../subject.ts";

export const subject: ServerModule = {
  name: "console",
  migrations: [createSessions],
  routes: [...assetRoutes, ...sessionRoutes],
  statuses: { CROSS_SITE_REQUEST: 403 },
  retention: [{ table: "console_sessions", column: "expires_at", keep: () => 0 }],
  authenticate: sessionOf,
};
