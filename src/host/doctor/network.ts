/** Tests the connection to the server as the agent makes it, and attributes a failure to the step that caused it. */
import { formatDuration, SECOND } from "../../platform/duration.ts";
import { type LeaseholdError, toLeaseholdError } from "../../platform/errors.ts";
import { parseObject } from "../../platform/json.ts";
import type { Settings } from "../../platform/settings/index.ts";
import { MAX_SKEW_SECONDS } from "../../protocol/signed-request.ts";
import { isCertificateDateError } from "../../transport/failure.ts";
import { httpTransport } from "../../transport/http.ts";
import { proxyFor } from "../../transport/proxy.ts";
import { type HttpResponse, urlOf } from "../../transport/transport.ts";
import { type Check, type Finding, failed, failedWith, ok, skipped, warning } from "./finding.ts";

export const STEPS = ["dns", "proxy", "tls", "server"] as const satisfies Check[];
type Step = (typeof STEPS)[number];

/** No release of Leasehold is older than this date, so an earlier clock must be wrong. */
const EARLIEST = Date.UTC(2026, 0);
const SET_THE_CLOCK = "Set it, or turn on NTP. Until then, dates that depend on it are wrong.";

export interface Contact {
  findings: Finding[];
  /** How far this machine's clock is ahead of the server's, if that answered. */
  skew?: number | undefined;
}

function stepOf({ code, details }: LeaseholdError): Step {
  if (/^(ENOTFOUND|EAI_)/.test(String(details?.cause))) return "dns";
  if (code === "TLS_UNTRUSTED" || code === "INVALID_SETTING") return "tls";
  return code === "PROXY_FAILED" ? "proxy" : "server";
}

function judgeReply({ status, body }: HttpResponse, host: string, proxy: URL | undefined): Finding {
  if (status === 200 && parseObject(body)?.status === "ok") return ok("server", `${host} answers.`);
  if (status >= 500) {
    return failed("server", `${host} is not available (${status}).`, "If this lasts, tell the vendor.");
  }
  if (proxy && status === 403) {
    return failed("proxy", `The proxy ${proxy.host} answered 403.`, `Have it allow ${host}.`);
  }
  return failed(
    "server",
    `What answers at ${host} is not a licence server (${status}).`,
    "Check the server's address, and whether a proxy or the network's sign-in page is in the way.",
  );
}

function passed(step: Step, url: URL, proxy: URL | undefined): Finding {
  if (step === "dns") return ok(step, `${(proxy ?? url).hostname} resolves.`);
  if (step === "proxy")
    return proxy ? ok(step, `Requests go through ${proxy.host}.`) : skipped(step, "None is set.");
  return url.protocol === "https:"
    ? ok(step, "The certificate is trusted.")
    : skipped(step, "The server speaks plain HTTP.");
}

/** Returns a finding for every step. `outcome` is the finding of the last step that was reached. */
function upTo(outcome: Finding, url: URL, proxy: URL | undefined): Finding[] {
  const last = STEPS.indexOf(outcome.check as Step);
  return STEPS.map((step, index) => {
    if (index === last) return outcome;
    return index < last ? passed(step, url, proxy) : skipped(step, "An earlier step failed.");
  });
}

function unreached(outcome: Finding): Finding[] {
  return STEPS.map((step) =>
    step === outcome.check ? outcome : skipped(step, "The server was not reached."),
  );
}

export async function checkNetwork(server: string, settings: Settings["network"]): Promise<Contact> {
  let outOfDate: LeaseholdError | undefined;
  try {
    const url = new URL(urlOf(server, "/healthz"));
    const proxy = proxyFor(url, settings, process.env);
    const transport = httpTransport(settings);
    const request = { method: "GET", url: url.href } as const;
    const reply = await transport(request).catch((error: LeaseholdError) => {
      if (!isCertificateDateError(error.details?.cause)) throw error;
      outOfDate = error;
      return transport({ ...request, signedReply: true });
    });
    const outcome = judgeReply(reply, url.host, proxy);
    const findings = upTo(outcome, url, proxy).map((finding) =>
      finding.check === "tls" && outOfDate
        ? { ...failedWith("tls", outOfDate), status: "warning" as const }
        : finding,
    );
    const skew = Date.now() - Date.parse(String(reply.headers.date));
    return { findings, skew: outcome.status === "ok" && Number.isFinite(skew) ? skew : undefined };
  } catch (thrown) {
    const error = toLeaseholdError(thrown);
    return { findings: unreached(failedWith(stepOf(error), error)) };
  }
}

/** `alert` is the agent's `clock_wrong` message, which is based on the time that the server last signed. */
export function checkClock(skew: number | undefined, alert: string | undefined): Finding {
  const now = new Date().toISOString().replace(/\.\d+/, "");
  if (skew !== undefined && Math.abs(skew) > MAX_SKEW_SECONDS * SECOND) {
    const how = `${formatDuration(Math.round(Math.abs(skew) / SECOND) * SECOND)} ${skew > 0 ? "ahead of" : "behind"}`;
    return failed("clock", `This machine's clock says ${now}, ${how} the server's.`, SET_THE_CLOCK);
  }
  if (skew !== undefined) return ok("clock", "It agrees with the server's.");
  if (Date.now() < EARLIEST)
    return failed("clock", `This machine's clock says ${now}, which is past.`, SET_THE_CLOCK);
  return alert
    ? warning("clock", alert, SET_THE_CLOCK)
    : ok("clock", `It says ${now}. The server was not there to ask.`);
}
