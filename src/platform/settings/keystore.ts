import { SECOND } from "../duration.ts";
import { duration, oneOf, optional, path, setting, text, textThat } from "./kinds.ts";

export const BACKENDS = ["file", "os", "tpm"] as const;
export type Backend = (typeof BACKENDS)[number];

export const keystore = {
  backend: setting(
    oneOf(["auto", ...BACKENDS]),
    "auto",
    "Where keys are kept. It is read on the first run only: `keystore migrate` changes it afterwards.",
  ),
  key_file: optional(
    path,
    "Holds the `file` backend's key to files and databases. By default the systemd credential `keystore-key`, or else `keystore.key` in the data directory.",
  ),
  timeout: setting(duration(1), 15 * SECOND, "How long the keystore may take to answer."),
  tpm_tcti: optional(
    text,
    "How the TPM is reached. By default `TPM2TOOLS_TCTI`, or else `device:/dev/tpmrm0`.",
  ),
  tpm_pcrs: optional(
    textThat('PCR numbers from 0 to 23, such as "0,7"', (list) =>
      list.split(",").every((pcr) => /^(1?\d|2[0-3])$/.test(pcr)),
    ),
    "Binds keys sealed from now on to these SHA-256 PCRs, so that they unseal only after the same boot.",
  ),
};
