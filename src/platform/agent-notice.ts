import { join } from "node:path";
import { probeFile } from "./host-id.ts";
import { type JsonObject, parseObject } from "./json.ts";

/** What the agent of a data directory was last started with. Empty where none has run, or it cannot be read. */
export function readAgentNotice(dataDir: string): JsonObject {
  return parseObject(probeFile(join(dataDir, "agent.json"))) ?? {};
}
