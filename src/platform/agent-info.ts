import { join } from "node:path";
import { probeFile } from "./host-id.ts";
import { type JsonObject, parseObject } from "./json.ts";

/**
 * Reads `agent.json`: the settings that the agent was last started with. Empty if the file is missing or
 * unreadable.
 */
export function readAgentInfo(dataDir: string): JsonObject {
  return parseObject(probeFile(join(dataDir, "agent.json"))) ?? {};
}
