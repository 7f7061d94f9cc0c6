/** The files by which other commands and programs find what the agent was started with. */
import { join } from "node:path";
import { replaceFile } from "../platform/durable.ts";
import { toLeaseholdError } from "../platform/errors.ts";
import type { AgentContext } from "./core/context.ts";

export async function writeDiscoveryFiles(context: AgentContext, sockets: object = {}): Promise<void> {
  const { appName: app_name, settings, vendor } = context;
  await writeDiscoveryFile(context, "vendor.json", vendor.file);
  await writeDiscoveryFile(context, "agent.json", {
    ...sockets,
    app_name,
    host_id_file: settings.agent.host_id_file,
  });
}

async function writeDiscoveryFile(
  { disk, dataDir, log }: AgentContext,
  name: "vendor.json" | "agent.json",
  content: object,
): Promise<void> {
  const path = join(dataDir, name);
  const text = `${JSON.stringify(content, null, 2)}\n`;
  try {
    if ((await disk.read(path))?.toString() !== text) await replaceFile(disk, path, text);
  } catch (thrown) {
    const { message, code } = toLeaseholdError(thrown, `write ${path}`);
    log("warn", message, { code });
  }
}
