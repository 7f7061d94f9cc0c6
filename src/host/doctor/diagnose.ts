import { resolve } from "node:path";
import { askAgent } from "../../agent/admin/client.ts";
import type { Status } from "../../agent/status/status.ts";
import { type KeystoreStatus, keystoreStatus } from "../../keystore/status.ts";
import { agentsContext } from "../../keystore/system.ts";
import { readHostId } from "../../platform/host-id.ts";
import type { Location } from "../../platform/location.ts";
import { silentLog } from "../../platform/log.ts";
import type { Vendor } from "../../protocol/vendor.ts";
import { checkLicense, checkSocket } from "./agent.ts";
import { CHECKS, type Check, type Finding, failedWith, ok, skipped, warning } from "./finding.ts";
import { checkKeystore } from "./keys.ts";
import { type Contact, checkClock, checkNetwork, STEPS } from "./network.ts";
import { checkDisk, checkPermissions } from "./storage.ts";

export interface Diagnosis {
  ok: boolean;
  /** Every check, in the order of `CHECKS`. A check with several problems appears once for each. */
  checks: Finding[];
  dataDir: string | undefined;
  location?: Location<Vendor>;
  agent?: Status | undefined;
  keystore?: KeystoreStatus | undefined;
}

/** Runs a check, and turns an exception into a failed finding. */
async function attempt(check: Check, run: () => Finding[] | Promise<Finding[]>): Promise<Finding[]> {
  try {
    return await run();
  } catch (error) {
    return [failedWith(check, error)];
  }
}

async function checkStorage(dataDir: string | undefined): Promise<Finding[]> {
  if (dataDir === undefined) return [];
  const permissions = await attempt("permissions", () => checkPermissions(dataDir));
  return [...permissions, ...(await attempt("disk", () => checkDisk(dataDir)))];
}

function checkSettings({ file, vendor, settings }: Location<Vendor>): Finding[] {
  if (readHostId(settings.agent.host_id_file) === "") {
    return [
      warning(
        "settings",
        "This machine has no host id.",
        "Put a unique one in the file that agent.host_id_file names.",
      ),
    ];
  }
  if (!vendor)
    return [warning("settings", "There is no vendor file.", "Give --vendor, or the agent's --data-dir.")];
  return [ok("settings", file ? `${file.path} and the vendor file are valid.` : "The vendor file is valid.")];
}

async function contact({ settings, vendor }: Location<Vendor>, agent: Status | undefined): Promise<Contact> {
  const offline = agent?.license_type === "HARDWARE_BOUND" || agent?.lease_source === "air_gap";
  const server = settings.agent.server_url ?? agent?.server_url ?? vendor?.file.server_url;
  if (server && !offline) return checkNetwork(server, settings.network);
  const why = offline ? "This licence needs no network." : "No server is named.";
  return { findings: STEPS.map((step) => skipped(step, why)) };
}

async function examine(location: Location<Vendor>): Promise<Omit<Diagnosis, "ok">> {
  const { dataDir } = location;
  let statusError: unknown;
  let keystore: KeystoreStatus | undefined;
  const agent = await askAgent<Status>(dataDir, "status").catch((error: unknown) => {
    statusError = error;
    return undefined;
  });
  const [{ findings, skew }, ...local] = await Promise.all([
    contact(location, agent),
    attempt("settings", () => checkSettings(location)),
    checkStorage(dataDir),
    attempt("keystore", async () => {
      keystore = await keystoreStatus(agentsContext(location, silentLog));
      return checkKeystore(keystore, dataDir);
    }),
    attempt("socket", () => checkSocket(location, agent, statusError)),
  ]);
  const clock = checkClock(skew, agent?.alerts.find(({ name }) => name === "clock_wrong")?.message);
  return {
    checks: [...findings, ...local.flat(), clock, ...checkLicense(agent)],
    dataDir,
    location,
    agent,
    keystore,
  };
}

/** Changes nothing, and never throws. `given` is the data directory to look at if the settings cannot be read. */
export async function diagnose(locate: () => Promise<Location<Vendor>>, given?: string): Promise<Diagnosis> {
  const found = await locate().then(examine, async (error: unknown) => {
    const dataDir = given && resolve(given);
    return { dataDir, checks: [failedWith("settings", error), ...(await checkStorage(dataDir))] };
  });
  const checks = CHECKS.flatMap((check) => {
    const own = found.checks.filter((finding) => finding.check === check);
    return own.length > 0 ? own : [skipped(check, "It needs the settings.")];
  });
  return { ...found, checks, ok: checks.every(({ status }) => status !== "failed") };
}
