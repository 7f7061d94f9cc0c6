/** Which certificate authorities are trusted: those that Node was started with, and those in `network.ca_file`. */
import { X509Certificate } from "node:crypto";
import { existsSync, readdirSync } from "node:fs";
import { delimiter, join } from "node:path";
import type { SecureContext } from "node:tls";
import { LeaseholdError } from "../platform/errors.ts";
import { probeFile } from "../platform/host-id.ts";
import { readTextFile } from "../platform/text.ts";

const PEM = /-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----/g;
/** Node does not say where its OpenSSL looks by default. These are the usual places on Red Hat, and elsewhere. */
const OPENSSL_DIRECTORIES = ["/etc/pki/tls", "/etc/ssl"];
const HASHED_NAME = /^[0-9a-f]{8}\.\d+$/;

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

/**
 * Returns Node's default TLS context with `privateCa` added. The `ca` option cannot do this: it replaces the
 * default store, and Node cannot list that store under `--use-openssl-ca`.
 */
export function contextTrusting(privateCa: string[]): SecureContext {
  const secureContext = process.getBuiltinModule("node:tls").createSecureContext();
  // Node 20 leaves NODE_EXTRA_CA_CERTS out of a store that has been added to.
  for (const pem of [...privateCa, ...extraCertificates()]) secureContext.context.addCACert(pem);
  return secureContext;
}

/** Lists every trusted authority. A damaged certificate in one of the system's files is skipped. */
export function trustedAuthorities(privateCa: string[]): X509Certificate[] {
  return [...privateCa, ...extraCertificates(), ...defaultCertificates()].flatMap((pem) => {
    try {
      return new X509Certificate(pem);
    } catch {
      return [];
    }
  });
}

function certificatesIn(path: string): string[] {
  return probeFile(path).match(PEM) ?? [];
}

function extraCertificates(): string[] {
  return certificatesIn(process.env.NODE_EXTRA_CA_CERTS ?? "");
}

function defaultCertificates(): readonly string[] {
  if (usesOpensslStore()) return opensslCertificates();
  // `getCACertificates` came with `--use-system-ca`, in Node 22.15.
  const tls: { rootCertificates: readonly string[]; getCACertificates?(): string[] } =
    process.getBuiltinModule("node:tls");
  return tls.getCACertificates?.() ?? tls.rootCertificates;
}

/** Some distributions build Node to use OpenSSL's store unless a flag says otherwise. */
function usesOpensslStore(): boolean {
  const flags = [process.env.NODE_OPTIONS, ...process.execArgv].join(" ").replaceAll("_", "-");
  if (flags.includes("--use-openssl-ca")) return true;
  const defines: unknown[] = process.config.target_defaults.defines ?? [];
  return defines.includes("NODE_OPENSSL_CERT_STORE") && !flags.includes("--use-bundled-ca");
}

function opensslCertificates(): string[] {
  const base = OPENSSL_DIRECTORIES.find((directory) => existsSync(directory)) ?? "/etc/ssl";
  const { SSL_CERT_FILE = join(base, "cert.pem"), SSL_CERT_DIR = join(base, "certs") } = process.env;
  return [SSL_CERT_FILE, ...SSL_CERT_DIR.split(delimiter).flatMap(hashedFilesIn)].flatMap(certificatesIn);
}

/** In a directory, OpenSSL trusts only the files that are named after the hash of their subject. */
function hashedFilesIn(directory: string): string[] {
  try {
    return readdirSync(directory).flatMap((name) => (HASHED_NAME.test(name) ? join(directory, name) : []));
  } catch {
    return [];
  }
}
