import { certifyKey, type Envelope, signEnvelope } from "../../src/protocol/envelope.ts";
import { fingerprintOf, sentinelFingerprint } from "../../src/protocol/fingerprint.ts";
import { generatePrivateKey } from "../../src/protocol/keys.ts";
import { hostHash } from "../../src/protocol/lease.ts";
import { HARDWARE, HOST_ID, lease, rootKey, signingKey } from "./fixture.ts";

const here = { ...HARDWARE, machine: HOST_ID };
const other = generatePrivateKey();
const bound = (fingerprint: string | undefined) => lease({ host_hash: undefined, fingerprint });

function sentinelLicense(changes: object): Envelope {
  const license = {
    v: 1,
    license_key: "KEY",
    org_id: "org",
    software_id: "app",
    license_type: "HARDWARE_BOUND",
    hardware_fingerprint: sentinelFingerprint(here),
    max_machines: 1,
    issue_date: "2020-01-01",
    expiry_date: "9999-12-31",
    features: { reports: true },
  };
  return signEnvelope({ ...license, ...changes }, { key: signingKey });
}

/** Proofs that an agent may send with a licensed verdict, and whether a client should accept each. */
export const PROOFS: [what: string, believed: boolean, proof: Envelope | undefined][] = [
  ["this host's lease", true, lease()],
  [
    "a lease under a newer key that the root certified",
    true,
    lease({}, { key: other, cert: certifyKey(other, rootKey) }),
  ],
  ["a lease for this hardware", true, bound(fingerprintOf(here))],
  ["a Sentinel licence for this hardware", true, sentinelLicense({})],
  ["no lease", false, undefined],
  ["a forged lease", false, lease({}, { key: other })],
  [
    "a lease under a key that certified itself",
    false,
    lease({}, { key: other, cert: certifyKey(other, other) }),
  ],
  ["another host's lease", false, lease({ host_hash: hostHash("elsewhere") })],
  ["a lease for no host", false, lease({ host_hash: undefined })],
  ["a lease that has run out", false, lease({ not_after: 1_700_000_000 })],
  ["a lease for other packages", false, lease({ packages: ["lite"] })],
  ["a lease in which the package has ended", false, lease({ package_expiry: { app: "2020-01-01" } })],
  ["a token", false, lease({ typ: "token" })],
  ["a lease for other hardware", false, bound(fingerprintOf({ machine: "m2", board: "b2", disk: "d2" }))],
  [
    "a Sentinel licence for another host",
    false,
    sentinelLicense({ hardware_fingerprint: sentinelFingerprint({ ...here, machine: "m2" }) }),
  ],
  ["an expired Sentinel licence", false, sentinelLicense({ expiry_date: "2020-12-31" })],
  ["a STANDARD licence", false, sentinelLicense({ license_type: "STANDARD" })],
];
