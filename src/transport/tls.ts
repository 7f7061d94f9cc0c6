import { X509Certificate } from "node:crypto";
import { once } from "node:events";
import { isIP, type Socket } from "node:net";
import type { TLSSocket } from "node:tls";
import { LeaseholdError } from "../platform/errors.ts";
import { probeFile } from "../platform/host-id.ts";
import { readTextFile } from "../platform/text.ts";
import { classifyChain } from "./chain.ts";
import { failure, isCertificateDateError } from "./failure.ts";

const PEM = /-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----/g;

export interface TlsOptions {
  /** CA certificates to trust in addition to Node's built-in ones. */
  privateCa: string[];
  ignoreDates: boolean;
}

/** The certificates of a PEM file, however it was indented or its lines were ended. */
export function readCertificates(path: string): string[] {
  const blocks = readTextFile(path, "CA file", 4 * 1024 * 1024).match(PEM) ?? [];
  try {
    const certificates = blocks.map((pem) =>
      new X509Certificate(pem.replace(/\s*[\r\n]\s*/g, "\n")).toString(),
    );
    if (certificates.length > 0) return certificates;
  } catch {
    throw new LeaseholdError("INVALID_SETTING", `The CA file ${path} holds a certificate that is damaged.`, {
      remedy: "Export the CA's certificate again.",
    });
  }
  throw new LeaseholdError("INVALID_SETTING", `The CA file ${path} holds no certificate in PEM form.`, {
    remedy: "Convert a binary certificate with: openssl x509 -inform der -in FILE -out ca.pem",
  });
}

function authorities(privateCa: string[]): string[] {
  const extra = probeFile(process.env.NODE_EXTRA_CA_CERTS ?? "").match(PEM) ?? [];
  return [...privateCa, ...extra, ...process.getBuiltinModule("node:tls").rootCertificates];
}

/**
 * Looks for certificate errors other than dates. OpenSSL reports only the last error that it found, so a date
 * error can hide any other.
 */
function errorIgnoringDates(socket: TLSSocket, host: string, privateCa: string[]): Error | undefined {
  const code = String(socket.authorizationError);
  const reported = failure(code, code.replace("ERR_TLS_", "").toLowerCase().replaceAll("_", " "));
  if (!isCertificateDateError(code)) return reported;
  const leaf = socket.getPeerCertificate(true);
  const chain = classifyChain(leaf, authorities(privateCa));
  if (chain === "untrusted") return failure("CERT_UNTRUSTED", "no trusted authority issued it");
  if (chain === "unusual") return reported;
  return process.getBuiltinModule("node:tls").checkServerIdentity(host, leaf);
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
    ca: privateCa.length > 0 ? authorities(privateCa) : undefined,
    rejectUnauthorized: !ignoreDates,
  });
  secured.on("error", () => undefined);
  await once(secured, "secureConnect");
  const fault = secured.authorized ? undefined : errorIgnoringDates(secured, host, privateCa);
  if (fault) throw fault;
  return secured;
}
