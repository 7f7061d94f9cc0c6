import type { ServerModule } from "../subject.ts";
import { mintRoute } from "./mint.ts";
import { secretRoutes } from "./operations.ts";
import { createSecretLedgers } from "./queries.ts";

export const subject: ServerModule = {
  name: "secrets",
  migrations: [createSecretLedgers],
  routes: [...secretRoutes, mintRoute],
  statuses: { NO_LIVE_SECRET: 409, TOKEN_NOT_ALLOWED: 409 },
};
