/** The admin socket: one JSON line each way, then the agent closes the connection. */
import { join } from "node:path";
import type { ErrorBody } from "../../platform/errors.ts";
import type { JsonObject } from "../../platform/json.ts";

export const MAX_ADMIN_BYTES = 4 * 1024 * 1024;

export interface AdminRequest {
  token: string;
  op: string;
  args: JsonObject;
}

export type AdminReply = { result: unknown } | ErrorBody;

/** What the agent can be asked to do, by name. Each checks its own arguments. */
export type AdminOperations = Readonly<Record<string, (args: JsonObject) => unknown>>;

export function adminTokenPath(dataDir: string): string {
  return join(dataDir, "admin.token");
}
