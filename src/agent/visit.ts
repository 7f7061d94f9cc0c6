/** Commands that work whether or not an agent is running, so that a machine can be set up before its service. */
import { rm } from "node:fs/promises";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { hasCode, type LeaseholdError, toLeaseholdError } from "../platform/errors.ts";
import type { JsonObject } from "../platform/json.ts";
import type { Location } from "../platform/location.ts";
import { silentLog } from "../platform/log.ts";
import type { Vendor } from "../protocol/vendor.ts";
import { askAgent } from "./admin/client.ts";
import { assemble } from "./assemble.ts";
import { postNotice } from "./notices.ts";
import { deactivate } from "./seat/activation.ts";
import { readOffer } from "./seat/credential.ts";
import { contextAt } from "./system.ts";

/** An agent that is starting holds its directory a moment before it answers. */
const TRIES = 4;

/** Asks the running agent or, where there is none, acts as the agent for one operation. */
export async function perform<Result>(
  location: Location<Vendor>,
  op: string,
  args: JsonObject = {},
): Promise<Result> {
  for (let tries = 1; ; tries++) {
    try {
      return await askAgent<Result>(location.dataDir, op, args);
    } catch (error) {
      if (!toLeaseholdError(error).details?.absent) throw error;
    }
    try {
      return (await standIn(location, op, args)) as Result;
    } catch (error) {
      if (!hasCode(error, "AGENT_RUNNING") || tries === TRIES) throw error;
      await sleep(250);
    }
  }
}

async function standIn(location: Location<Vendor>, op: string, args: JsonObject): Promise<unknown> {
  const context = contextAt(location, silentLog);
  // Before the directory is made, so that a bad file leaves nothing behind.
  if (typeof args.license === "string") readOffer({ license: args.license }, context.vendor);
  const { core, operations } = await assemble(context);
  try {
    await postNotice(context, "vendor.json", context.vendor.file);
    const result = await operations[op]?.(args);
    // A new secret is acknowledged in a heartbeat of its own.
    await core.idle();
    return result;
  } finally {
    await core.close();
  }
}

/**
 * Leaves the directory as before a first run, so that each machine made from an image gets its own identity.
 * Returns what kept the seat from being given back, if anything did.
 */
export async function prepareImage(location: Location<Vendor>): Promise<LeaseholdError | undefined> {
  const { core } = await assemble(contextAt(location, silentLog));
  try {
    return await core
      .run((parts) => deactivate(parts).then(() => undefined, toLeaseholdError))
      .then((error) => (hasCode(error, "NOT_ACTIVATED") ? undefined : error));
  } finally {
    await core.close({ erase: true });
    // The keys to these went with the identity.
    for (const name of ["audit", "secret-backups"]) {
      await rm(join(location.dataDir, name), { recursive: true, force: true });
    }
  }
}
