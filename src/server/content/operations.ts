import { z } from "zod";
import { keyId } from "../../lxenc/file-key.ts";
import { toBase64 } from "../../lxenc/header.ts";
import { isPackageName } from "../../protocol/terms.ts";
import { writeOperation } from "../auth/operation.ts";
import { contentKey } from "./keys.ts";

const sealingKey = z.object({ package: z.string(), key: z.string(), key_id: z.string() });

/** The caller gets the key and encrypts locally, so that large content never passes through the server. */
export const fetchContentKey = writeOperation({
  summary: "Fetch the key that a package's content is sealed under",
  scopes: ["content:seal"],
  input: z.strictObject({
    package: z.string().refine(isPackageName, "It must be up to 128 letters, digits and . _ : @ + -"),
  }),
  output: sealingKey,
  async run({ wrapper }, input) {
    const key = contentKey(wrapper, input.package);
    return { package: input.package, key: toBase64(key), key_id: keyId(key).toString("hex") };
  },
  audit: (input, { key_id }) => ({
    action: "content.key_fetched",
    target: input.package,
    details: { key_id },
  }),
});
