import { createSecureContext, type Server } from "node:tls";
import { MINUTE } from "../../../platform/duration.ts";
import { LeaseholdError, messageOf } from "../../../platform/errors.ts";
import type { Settings } from "../../../platform/settings/index.ts";
import { readTextFile } from "../../../platform/text.ts";
import { type Cancel, repeat } from "../../../platform/timer.ts";
import type { Services } from "../../runtime/context.ts";

export interface Certificate {
  cert: string;
  key: string;
}

/** Undefined when the server is to speak plain HTTP. */
export function loadCertificate({ tls_cert, tls_key }: Settings["server"]): Certificate | undefined {
  if (tls_cert === undefined && tls_key === undefined) return undefined;
  if (tls_cert === undefined || tls_key === undefined) {
    throw new LeaseholdError("INVALID_SETTING", "TLS needs both server.tls_cert and server.tls_key.");
  }
  const certificate = { cert: readPem(tls_cert, "TLS certificate"), key: readPem(tls_key, "TLS key") };
  try {
    createSecureContext(certificate);
    return certificate;
  } catch (cause) {
    const message = `${tls_cert} and ${tls_key} are not a certificate and its key: ${messageOf(cause)}.`;
    throw new LeaseholdError("INVALID_CERTIFICATE", message, {
      remedy: "Both must be in PEM form, the server's own certificate first and the key without a password.",
    });
  }
}

/** The result is never empty, because Node would accept an empty string as "no certificate". */
function readPem(path: string, what: string): string {
  return `${readTextFile(path, what, 1024 * 1024)
    .replace(/\s*[\r\n]\s*/g, "\n")
    .trim()}\n`;
}

/** Loads a renewed certificate without a restart. */
export function followCertificate({ clock, log, settings }: Services, server: Server): Cancel {
  const reload = (): void => {
    try {
      const certificate = loadCertificate(settings.server);
      if (certificate?.cert === current) return;
      server.setSecureContext({ ...certificate });
      current = certificate?.cert;
      log("info", "The TLS certificate was renewed");
    } catch (error) {
      log("warn", "The TLS certificate in use is kept", { error: messageOf(error) });
    }
  };
  let current = loadCertificate(settings.server)?.cert;
  return repeat(clock, MINUTE, reload);
}
