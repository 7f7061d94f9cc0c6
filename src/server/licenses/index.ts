import { changeRoutes } from "../licensing/licenses/changes.ts";
import { readRoutes } from "../licensing/licenses/lookups.ts";
import type { ServerModule } from "../subject.ts";
import { createLicenseTables } from "./tables.ts";

export const subject: ServerModule = {
  name: "licenses",
  migrations: [createLicenseTables],
  routes: [...readRoutes, ...changeRoutes],
  statuses: { LICENSE_EXISTS: 409, LICENSE_REVOKED: 409, LICENSE_SUSPENDED: 409, LICENSE_EXPIRED: 409 },
  gauges: [
    {
      name: "license_alerts",
      help: "Licences that are missing, or older than a machine's lease, since a backup was restored.",
      async read({ db }) {
        const count = db.selectFrom("license_alerts").select(({ fn }) => fn.countAll<number>().as("count"));
        return (await count.executeTakeFirstOrThrow()).count;
      },
    },
  ],
};
