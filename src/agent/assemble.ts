import type { AdminOperations } from "./admin/protocol.ts";
import { audited } from "./audit/witness.ts";
import { ContentRider } from "./content/rider.ts";
import type { AgentContext } from "./context.ts";
import { Core } from "./core.ts";
import { licenseOperations } from "./operations.ts";
import { createSecrets, type Secrets } from "./secrets/index.ts";

/** An agent without sockets, holding its directory but not yet started. */
export interface Assembly {
  core: Core;
  secrets: Secrets;
  content: ContentRider;
  operations: AdminOperations;
}

export async function assemble(context: AgentContext): Promise<Assembly> {
  const core = new Core(context);
  await core.store.claim();
  const secrets = createSecrets(context, core.licensing);
  const content = new ContentRider(core.licensing);
  core.carry(secrets.rider);
  core.carry(content);
  const operations = {
    status: () => core.status(),
    ...audited(secrets.audit, licenseOperations(core)),
    ...secrets.adminOperations,
  };
  return { core, secrets, content, operations };
}
