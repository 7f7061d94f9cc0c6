import type { Subject } from "../subject.ts";
import { mintRoute } from "./mint.ts";
import { secretRoutes } from "./routes.ts";
import { createSecretLedgers } from "./tables.ts";

export const subject: Subject = {
  name: "secrets",
  migrations: [createSecretLedgers],
  routes: [...secretRoutes, mintRoute],
  statuses: { NO_LIVE_SECRET: 409, TOKEN_NOT_ALLOWED: 409 },
};
