/** The `tpm` backend: each namespace key is sealed by the TPM, and the sealed object is stored in `claim`. */
import { readFile, writeFile } from "node:fs/promises";
import { LeaseholdError } from "../../platform/errors.ts";
import { sha256 } from "../../platform/hash.ts";
import type { KeystoreContext } from "../context.ts";
import type { KeyBackend } from "../namespace-file.ts";
import { type Tpm, withTpm } from "./tpm-tools.ts";

// `noda` exempts the objects from the dictionary-attack lockout, which power cuts can trigger. That is safe,
// because they have no password to guess.
const PARENT = "fixedtpm|fixedparent|sensitivedataorigin|userwithauth|noda|restricted|decrypt";
const SEALED = "fixedtpm|fixedparent|noda";

/**
 * Derives the parent key from the TPM's seed, so that none of its few persistent slots is used. Returns an
 * identifier that changes only when the TPM is cleared or replaced.
 */
async function deriveParent({ run, pathOf }: Tpm): Promise<string> {
  await run(`createprimary -C o -g sha256 -G ecc256:null:aes128cfb -a ${PARENT} -c parent.ctx`);
  await run("readpublic -c parent.ctx -n parent.name");
  return sha256(await readFile(pathOf("parent.name")));
}

export function tpmBackend(context: KeystoreContext): KeyBackend {
  return {
    storeKey: (key) =>
      withTpm(context, async (tpm) => {
        const pcrs = context.settings.tpm_pcrs ?? "";
        const parent = await deriveParent(tpm);
        if (pcrs) await tpm.run(`createpolicy --policy-pcr -l sha256:${pcrs} -L policy`);
        const access = pcrs ? `-a ${SEALED} -L policy` : `-a ${SEALED}|userwithauth`;
        await tpm.run(`create -C parent.ctx ${access} -i - -u public -r private`, key);
        const part = (file: string): Promise<string> => readFile(tpm.pathOf(file), "base64");
        return { parent, pcrs, public: await part("public"), private: await part("private") };
      }),

    loadKey: (claim) =>
      withTpm(context, async (tpm) => {
        if ((await deriveParent(tpm)) !== claim.parent) {
          throw new LeaseholdError(
            "KEYSTORE_RESET",
            "The tpm keystore's keys were sealed to another TPM, or to this one before it was cleared.",
            {
              remedy:
                "The agent recovers its seat from the server. For files and databases, run `leasehold keystore recovery restore`.",
            },
          );
        }
        for (const part of ["public", "private"])
          await writeFile(tpm.pathOf(part), claim[part] ?? "", "base64");
        await tpm.run("load -C parent.ctx -u public -r private -c sealed.ctx");
        const pcrs = claim.pcrs?.replace(/[^\d,]/g, "");
        return tpm.run(`unseal -c sealed.ctx${pcrs ? ` -p pcr:sha256:${pcrs}` : ""}`);
      }),
  };
}
