import type { Subject } from "../subject.ts";
import { assetRoutes } from "./assets.ts";
import { createSessions, sessionOf, sessionRoutes } from "./sessions.ts";

export const subject: Subject = {
  name: "console",
  migrations: [createSessions],
  routes: [...assetRoutes, ...sessionRoutes],
  statuses: { CROSS_SITE_REQUEST: 403 },
  retention: [{ table: "console_sessions", column: "expires_at", keep: () => 0 }],
  authenticate: sessionOf,
};
