import type { ServerModule } from "../subject.ts";
import { keyRoutes } from "../system/signing-keys.ts";

export const subject: ServerModule = { name: "keys", routes: keyRoutes };
