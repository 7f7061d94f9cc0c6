import { once } from "node:events";
import { isIP, type Socket } from "node:net";
import type { TLSSocket } from "node:tls";
import { classifyChain } from "./chain.ts";
import { failure, isCertificateDateError } from "./failure.ts";
import { contextTrusting, trustedAuthorities } from "./trust.ts";

export interface TlsOptions {
  /** CA certificates to trust in addition to those that Node trusts. */
  privateCa: string[];
  ignoreDates: boolean;
}

/**
 * Looks for certificate errors other than dates. OpenSSL reports only the last error that it found, so a date
 * error can hide any other.
 */
function errorIgnoringDates(socket: TLSSocket, host: string, privateCa: string[]): Error | undefined {
  const code = String(socket.authorizationError);
  const reported = failure(code, code.replace("ERR_TLS_", "").toLowerCase().replaceAll("_", " "));
  if (!isCertificateDateError(code)) return reported;
  // `getPeerCertificate` crashes Node 24 if any certificate has a curve that is not one of NIST's.
  const leaf = socket.getPeerX509Certificate();
  if (!leaf) return reported;
  const chain = classifyChain(leaf, trustedAuthorities(privateCa));
  if (chain === "untrusted") return failure("CERT_UNTRUSTED", "no trusted authority issued it");
  if (chain === "unusual") return reported;
  return process.getBuiltinModule("node:tls").checkServerIdentity(host, leaf.toLegacyObject());
}

/** Starts TLS on a connection. Nothing is sent until the peer has proved to be `host`. */
export async function secure(
  socket: Socket,
  host: string,
  { privateCa, ignoreDates }: TlsOptions,
): Promise<Socket> {
  const secured = process.getBuiltinModule("node:tls").connect({
    socket,
    host,
    servername: isIP(host) ? undefined : host,
    secureContext: privateCa.length > 0 ? contextTrusting(privateCa) : undefined,
    rejectUnauthorized: !ignoreDates,
  });
  secured.on("error", () => undefined);
  await once(secured, "secureConnect");
  const fault = secured.authorized ? undefined : errorIgnoringDates(secured, host, privateCa);
  if (fault) throw fault;
  return secured;
}
