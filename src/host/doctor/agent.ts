/** The doctor's checks of the running agent: its status, and its answer on the check socket. */

import type { Status } from "../../agent/status/status.ts";
import { check } from "../../client/watch.ts";
import { readAgentInfo } from "../../platform/agent-info.ts";
import type { Location } from "../../platform/location.ts";
import { socketIn } from "../../platform/paths.ts";
import { assertSocketPath } from "../../platform/socket.ts";
import type { Vendor } from "../../protocol/vendor.ts";
import { ASK_SUPPORT, type Finding, failed, ok, skipped, warning } from "./finding.ts";

const ALERT_REMEDIES: Record<string, string> = {
  license_expiring: "Ask the vendor to renew it.",
  offline_time_low: "Restore the connection, and run `leasehold agent sync`.",
  state_unwritable: "Free some space, or make the data directory writable.",
  service_failing: "Run that service's commands by hand to see why.",
  service_package_unknown: "Correct the package in that service's entry. Letter case matters.",
};

/** `statusError` is the error from the admin socket, if it returned no status. */
export async function checkSocket(
  { dataDir, vendor, settings }: Location<Vendor>,
  status: Status | undefined,
  statusError: unknown,
): Promise<Finding[]> {
  if (!status || !vendor) {
    assertSocketPath(settings.agent.socket ?? socketIn(dataDir, "agent"));
    if (statusError) throw statusError;
    return [skipped("socket", "There is no vendor file to verify a reply with.")];
  }
  const { socket } = readAgentInfo(dataDir);
  const name = status.packages[0] ?? "leasehold";
  const answer = await check({
    vendor: vendor.file,
    dataDir,
    package: name,
    connectingSeconds: 0,
    timeoutSeconds: 15,
  });
  if (answer.ok) return [ok("socket", `The agent answers checks on ${socket}.`)];
  const remedy =
    answer.reason === "agent_unreachable"
      ? "Restart the agent, which makes its socket again."
      : answer.remedy;
  return [{ ...failed("socket", answer.message, remedy ?? ASK_SUPPORT), code: answer.reason }];
}

export function checkLicense(status: Status | undefined): Finding[] {
  if (!status) return [skipped("license", "Only a running agent can tell.")];
  const { licensed, mode, reason, remedy = ASK_SUPPORT, last_error } = status;
  const message = [status.message, last_error?.error].filter(Boolean).join(" ");
  const judge = licensed || reason === "connecting" ? warning : failed;
  const verdict =
    licensed && mode === "OK" ? ok("license", status.message) : judge("license", message, remedy);
  const alerts = status.alerts
    .filter(({ severity }) => severity !== "info")
    .map(({ name, message, severity }) => {
      const finding = (severity === "critical" ? failed : warning)(
        "license",
        message,
        ALERT_REMEDIES[name] ?? ASK_SUPPORT,
      );
      return { ...finding, code: name };
    });
  return [{ ...verdict, code: reason }, ...alerts];
}
