import { codeOf, LeaseholdError, messageOf } from "../platform/errors.ts";

const CAUSES: Record<string, string> = {
  ENOTFOUND: "its name does not resolve",
  EAI_AGAIN: "its name does not resolve",
  ECONNREFUSED: "the connection was refused",
  ECONNRESET: "the connection was cut",
  EHOSTUNREACH: "there is no route to it",
  ENETUNREACH: "the network is down",
  ETIMEDOUT: "it did not answer in time",
  ERR_SSL_WRONG_VERSION_NUMBER: "what answered does not speak TLS",
  ERR_SSL_PACKET_LENGTH_TOO_LONG: "what answered does not speak TLS",
};

export function isCertificateDateError(code: unknown): boolean {
  return code === "CERT_HAS_EXPIRED" || code === "CERT_NOT_YET_VALID";
}

/** Makes an error with a `code`, like a system error, so that `explainFailure` handles both in the same way. */
export function failure(code: string, message: string): Error {
  return Object.assign(new Error(message), { code });
}

function certificateRemedy(code: string): string | undefined {
  if (isCertificateDateError(code)) {
    return "Check this machine's clock. If it is right, the certificate needs renewing.";
  }
  if (code === "ERR_TLS_CERT_ALTNAME_INVALID") {
    return "The certificate is for another name. Check the server's address, and sign in to the network if it asks.";
  }
  if (/CERT|UNABLE_TO_(GET|VERIFY)|INVALID_(CA|PURPOSE)|PATH_LENGTH/.test(code)) {
    return "If a proxy inspects TLS, or the server has a private CA, set network.ca_file to that CA's certificate.";
  }
  return undefined;
}

/**
 * Converts a failure to an error that says which step of the request failed. `details.cause` is the system's
 * code.
 */
export function explainFailure(error: unknown, url: URL, proxy: URL | undefined): LeaseholdError {
  if (error instanceof LeaseholdError) return error;
  const code = codeOf(error) ?? "";
  const options = { cause: error, details: { cause: code } };
  const remedy = certificateRemedy(code);
  if (remedy) {
    const message = `The TLS certificate shown for ${url.host} is not trusted: ${messageOf(error)}.`;
    return new LeaseholdError("TLS_UNTRUSTED", message, { ...options, remedy });
  }
  const cause = CAUSES[code] ?? messageOf(error);
  if (!proxy) {
    return new LeaseholdError("SERVER_UNREACHABLE", `Could not reach ${url.host}: ${cause}.`, {
      ...options,
      remedy: "Check the network and the server's address. If this network needs a proxy, set HTTPS_PROXY.",
    });
  }
  return new LeaseholdError(
    "PROXY_FAILED",
    `Could not reach ${url.host} through the proxy ${proxy.host}: ${cause}.`,
    {
      ...options,
      remedy:
        code === "PROXY_407"
          ? "The proxy wants credentials. Give them as http://user:password@host:port."
          : `Check the proxy's address, and that it allows ${url.host}.`,
    },
  );
}
