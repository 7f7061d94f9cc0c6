/**
 * Verifies a certificate chain while ignoring its dates, which Node cannot ask OpenSSL to do. Only simple
 * chains pass. A chain that uses a feature that this file does not understand is refused, even if OpenSSL would
 * accept it.
 */
import type { X509Certificate } from "node:crypto";
import { elementsOf, sequenceIn } from "./der.ts";

const LONGEST_CHAIN = 8;
const MAX_SENT = 16;
const SERVER_AUTHENTICATION = "1.3.6.1.5.5.7.3.1";
const CURVES = ["prime256v1", "secp384r1", "secp521r1"];
const SIGN_ENCIPHER_OR_AGREE = 0b1010_1000;
const TAG = { integer: 0x02, objectId: 0x06, version: 0xa0, extensions: 0xa3 };

// Object identifiers, as the hex of their encoding.
const KEY_USAGE = "551d0f";
const BASIC_CONSTRAINTS = "551d13";
/** Key usage, basic constraints, alternative names, policies and extended key usage. */
const MAY_BE_CRITICAL = [KEY_USAGE, BASIC_CONSTRAINTS, "551d11", "551d20", "551d25"];
/**
 * Extensions that restrict a certificate even if not critical: name constraints, Netscape type, IP address, AS
 * and proxy.
 */
const RESTRICTIONS = /^(551d1e|6086480186f8420101|2b060105050701(07|08|0e))$/;
/** RSA or ECDSA, with SHA-256, SHA-384 or SHA-512. */
const STRONG_SIGNATURES = /^(2a864886f70d01010[bcd]|2a8648ce3d04030[234])$/;

interface Fields {
  algorithm: string;
  /** The tag of the parameters of the public key's algorithm. */
  keyParameters: number | undefined;
  extensions: { id: string; critical: boolean; value: Buffer | undefined }[];
}

function fieldsOf({ raw }: X509Certificate): Fields {
  const [body, algorithm] = sequenceIn(raw);
  const members = elementsOf(body?.content).filter(({ tag }) => tag !== TAG.version);
  // The key follows the serial number, the signature algorithm, the issuer, the dates and the subject.
  const keyParameters = sequenceIn(members[5]?.content)[1]?.tag;
  const list = members.find(({ tag }) => tag === TAG.extensions);
  const extensions = sequenceIn(list?.content).map(({ content }) => {
    const [id, ...rest] = elementsOf(content);
    return { id: id?.content.toString("hex") ?? "", critical: rest.length > 1, value: rest.at(-1)?.content };
  });
  return {
    algorithm: elementsOf(algorithm?.content)[0]?.content.toString("hex") ?? "",
    keyParameters,
    extensions,
  };
}

function hasStrongKey({ publicKey }: X509Certificate, { keyParameters }: Fields): boolean {
  const { modulusLength = 0, namedCurve = "" } = publicKey.asymmetricKeyDetails ?? {};
  if (publicKey.asymmetricKeyType === "rsa") return modulusLength >= 2048;
  // Node also reports a name for a curve that is given as explicit parameters, which RFC 5480 forbids.
  return CURVES.includes(namedCurve) && keyParameters === TAG.objectId;
}

/** `depth` is 0 for the server's own certificate, 1 for its issuer, and so on. */
function allows({ id, critical, value }: Fields["extensions"][number], depth: number): boolean {
  if (id === KEY_USAGE && depth === 0) {
    return ((elementsOf(value)[0]?.content[1] ?? 0) & SIGN_ENCIPHER_OR_AGREE) !== 0;
  }
  if (id === BASIC_CONSTRAINTS) {
    const pathLength = sequenceIn(value).find(({ tag }) => tag === TAG.integer)?.content;
    return !pathLength || depth - 1 <= pathLength.readIntBE(0, pathLength.length);
  }
  return critical ? MAY_BE_CRITICAL.includes(id) : !RESTRICTIONS.test(id);
}

function isPlain(certificate: X509Certificate, depth: number, chain: X509Certificate[]): boolean {
  const fields = fieldsOf(certificate);
  const { algorithm, extensions } = fields;
  // A root is trusted because it is in the trust list, so the algorithm of its own signature does not matter.
  const isRoot = depth === chain.length - 1;
  return (
    (isRoot || STRONG_SIGNATURES.test(algorithm)) &&
    hasStrongKey(certificate, fields) &&
    // Node calls the extended key usage `keyUsage`.
    certificate.keyUsage?.includes(SERVER_AUTHENTICATION) !== false &&
    extensions.every((extension) => allows(extension, depth))
  );
}

function issued(issuer: X509Certificate, subject: X509Certificate): boolean {
  return issuer.ca && subject.checkIssued(issuer) && subject.verify(issuer.publicKey);
}

/**
 * Builds the chain from the server's certificate to one of `roots`. Each certificate must be signed by the
 * next.
 */
function chainFrom(leaf: X509Certificate, roots: X509Certificate[]): X509Certificate[] | undefined {
  const sent = sentWith(leaf);
  const chain = [leaf];
  for (let last = leaf; chain.length <= LONGEST_CHAIN; ) {
    if (roots.some(({ raw }) => raw.equals(last.raw))) return chain;
    const root = roots.find((each) => issued(each, last));
    if (root) return [...chain, root];
    const issuer = sent.find((each) => !chain.includes(each) && issued(each, last));
    if (!issuer) break;
    chain.push(issuer);
    last = issuer;
  }
  return undefined;
}

/** Despite its name, `issuerCertificate` is only the next certificate that the server sent, in any order. */
function sentWith(leaf: X509Certificate): X509Certificate[] {
  const sent: X509Certificate[] = [];
  for (let next = leaf.issuerCertificate; next && sent.length < MAX_SENT; next = next.issuerCertificate) {
    sent.push(next);
  }
  return sent;
}

/** As in OpenSSL, only a self-issued authority can be the root of a chain. */
export function classifyChain(
  leaf: X509Certificate,
  authorities: X509Certificate[],
): "plain" | "unusual" | "untrusted" {
  const roots = authorities.filter(isSelfIssued);
  const chain = chainFrom(leaf, roots);
  if (!chain) return "untrusted";
  try {
    return chain.every(isPlain) ? "plain" : "unusual";
  } catch {
    return "unusual";
  }
}

function isSelfIssued(certificate: X509Certificate): boolean {
  return certificate.ca ? certificate.checkIssued(certificate) : certificate.verify(certificate.publicKey);
}
