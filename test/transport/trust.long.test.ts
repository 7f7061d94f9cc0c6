import { execFileSync } from "node:child_process";
import { copyFileSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { describe, expect, test } from "vitest";
import { resolveSettings } from "../../src/platform/settings/index.ts";
import { httpTransport } from "../../src/transport/http.ts";
import { Child, COMMAND } from "../support/child.ts";
import { Certificate, startWebServer } from "../support/network.ts";
import { hasPrograms } from "../support/requirements.ts";
import { temporaryDirectory } from "../support/temporary.ts";

const EXPIRED = { until: "20010101000000Z" };
const startSite = (identity: Certificate) => startWebServer((_, response) => response.end(), identity);

const REQUEST_EACH = `
  const [module, ca_file, ...urls] = process.argv.slice(1);
  const transport = (await import(module)).httpTransport({ timeout: 60_000, ca_file }, {});
  const outcomeOf = (url) =>
    transport({ method: "GET", url, signedReply: true }).then(({ status }) => status, ({ code }) => code);
  console.log(JSON.stringify(await Promise.all(urls.map(outcomeOf))));`;

function hashedDirectory({ path }: Certificate): string {
  const directory = temporaryDirectory();
  const hash = execFileSync("openssl", ["x509", "-hash", "-noout", "-in", path], { encoding: "utf8" });
  copyFileSync(path, join(directory, `${hash.trim()}.0`));
  return directory;
}

describe.runIf(hasPrograms("openssl"))("the authorities that Node was started with", () => {
  const stores: [flag: string, variable: string][] = [
    ["--use-bundled-ca", "NODE_EXTRA_CA_CERTS"],
    ["--use-openssl-ca", "NODE_EXTRA_CA_CERTS"],
    ["--use-openssl-ca", "SSL_CERT_FILE"],
    ["--use-openssl-ca", "SSL_CERT_DIR"],
    ["--use-system-ca", "SSL_CERT_FILE"],
  ];

  // Node has --use-system-ca from version 22.15.
  test.each(stores.filter(([flag]) => process.allowedNodeEnvironmentFlags.has(flag)))(
    "count together with network.ca_file under %s and %s, whatever the dates",
    async (flag, variable) => {
      const [system, own, unknown] = ["System", "Own", "Unknown"].map((name) => new Certificate(name));
      const identities = [system, own, unknown].flatMap((root) => [root.issue(), root.issue(EXPIRED)]);
      const urls = await Promise.all(identities.map(startSite));
      const env = { [variable]: variable === "SSL_CERT_DIR" ? hashedDirectory(system) : system.path };
      const module = pathToFileURL(join(COMMAND, "../../transport/http.js")).href;
      const outcomes = async (caFile: string) => {
        const args = [flag, "--input-type=module", "-e", REQUEST_EACH, module, caFile, ...urls];
        return (await new Child(process.execPath, args, { env }).finished).json;
      };
      expect(await outcomes(own.path)).toEqual([200, 200, 200, 200, ...Array(2).fill("TLS_UNTRUSTED")]);
      expect(await outcomes("")).toEqual([200, 200, ...Array(4).fill("TLS_UNTRUSTED")]);
    },
  );
});

describe.runIf(hasPrograms("openssl"))(
  "a chain that OpenSSL refuses is also refused when it has expired",
  () => {
    const EXPLICIT = "ec -pkeyopt ec_paramgen_curve:P-256 -pkeyopt ec_param_enc:explicit";
    const ca = (more = "") => ({ extensions: `basicConstraints=critical,CA:true${more}` });
    const site = (more: string) => ({ extensions: `subjectAltName=DNS:localhost\n${more}` });

    test.each<[string, { root?: object; issuer?: object; leaf?: object }]>([
      ["explicit curve parameters in the intermediate", { issuer: { key: EXPLICIT } }],
      ["explicit curve parameters in the root", { root: { key: EXPLICIT } }],
      ["explicit curve parameters in the leaf", { leaf: { key: EXPLICIT } }],
      ["a weak RSA root", { root: { key: "rsa:768" } }],
      ["a weak curve", { issuer: { key: "ec -pkeyopt ec_paramgen_curve:secp112r1" } }],
      ["an intermediate signed with MD5", { root: { key: "rsa:2048" }, issuer: { digest: "md5" } }],
      ["an intermediate signed with SHA-1", { issuer: { digest: "sha1" } }],
      ["a root that allows no intermediate", { root: ca(",pathlen:0") }],
      ["a root for clients only", { root: ca("\nextendedKeyUsage=clientAuth") }],
      ["a root that excludes the name", { root: ca("\nnameConstraints=excluded;DNS:localhost") }],
      ["an unknown critical extension in the root", { root: ca("\n1.2.3=critical,ASN1:NULL") }],
      ["an intermediate that is not a CA", { issuer: { extensions: "basicConstraints=CA:false" } }],
      ["an intermediate without basic constraints", { issuer: { extensions: "keyUsage=keyCertSign" } }],
      ["an intermediate for e-mail only", { issuer: ca("\nextendedKeyUsage=emailProtection") }],
      ["a negative path length", { issuer: { extensions: "2.5.29.19=critical,DER:30060101ff0201ff" } }],
      ["a negative path length in the leaf", { leaf: site("2.5.29.19=DER:30030201ff") }],
      ["an empty extended key usage", { leaf: site("2.5.29.37=DER:3000") }],
      ["an empty extended key usage in the intermediate", { issuer: ca("\n2.5.29.37=DER:3000") }],
      ["a malformed extended key usage", { leaf: site("2.5.29.37=DER:0500") }],
      ["a key usage that sets only unused bits", { leaf: site("2.5.29.15=DER:03020608") }],
      ["a malformed list of CRL addresses", { leaf: site("2.5.29.31=DER:0500") }],
      ["a malformed name in the intermediate", { issuer: ca("\n2.5.29.17=DER:0500") }],
      ["a proxy certificate", { leaf: site("proxyCertInfo=language:id-ppl-anyLanguage") }],
      ["addresses that the issuer does not hold", { leaf: site("sbgp-ipAddrBlock=IPv4:192.0.2.0/24") }],
    ])("%s", async (_, terms) => {
      const root = new Certificate("Root", { ...ca(), ...terms.root });
      const issuer = root.issue({ ...ca(), ...terms.issuer });
      const transport = httpTransport(resolveSettings({ network: { ca_file: root.path } }).network, {});
      const isAccepted = async (dates: object, signedReply: boolean) => {
        const url = await startSite(issuer.issue({ ...terms.leaf, ...dates }));
        return transport({ method: "GET", url, signedReply }).then(
          () => true,
          () => false,
        );
      };
      const verdicts = { openssl: await isAccepted({}, false), expired: await isAccepted(EXPIRED, true) };
      expect(verdicts).toEqual({ openssl: false, expired: false });
    });
  },
);
