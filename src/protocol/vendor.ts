import type { KeyObject } from "node:crypto";
import { LeaseholdError } from "../platform/errors.ts";
import { type JsonObject, parseObject } from "../platform/json.ts";
import { isAppName } from "../platform/paths.ts";
import { readTextFile } from "../platform/text.ts";
import type { Trust } from "./envelope.ts";
import { parsePublicKey } from "./keys.ts";
import { isText, isTextList } from "./shape.ts";

const MAX_VENDOR_FILE_BYTES = 64 * 1024;

/** The vendor file, which ships with the vendor's software. */
export interface VendorFile {
  keys: string[];
  root?: string;
  /** Ids of signing keys that are no longer trusted, even with a valid certificate. */
  retired?: string[];
  app_name?: string;
  ipc_secret: string;
  server_url?: string;
}

export interface Vendor extends Trust {
  readonly file: VendorFile;
}

/** Takes the path of a vendor file, or the JSON of one that is built into the program. */
export function loadVendor(source: string | VendorFile): Vendor {
  if (typeof source !== "string") return parseVendor({ ...source }, "The vendor file");
  const text = readTextFile(source, "vendor file", MAX_VENDOR_FILE_BYTES);
  return parseVendor(parseObject(text), `The vendor file ${source}`);
}

/** Converts the `vendor` option of the libraries to the argument of `loadVendor`. */
export function vendorSource(vendor: string | URL | VendorFile | undefined): string | VendorFile {
  if (!vendor) throw new LeaseholdError("USAGE", "The vendor option must be the vendor file, or its path.");
  return vendor instanceof URL ? process.getBuiltinModule("node:url").fileURLToPath(vendor) : vendor;
}

function parseVendor(file: JsonObject | undefined, origin: string): Vendor {
  const refuse = (cause: string): never => {
    throw new LeaseholdError("INVALID_VENDOR_FILE", `${origin} ${cause}.`, {
      remedy: "Use the vendor.json that came with the software, unchanged.",
    });
  };
  if (!file) return refuse("is not a JSON object");
  const { keys, root, retired = [], app_name, ipc_secret, server_url } = file;
  if (!isTextList(keys) || keys.length === 0 || keys.length > 32) return refuse("does not list 1 to 32 keys");
  if (!isTextList(retired)) return refuse("has a retired field that is no list of key ids");
  if (!isText(ipc_secret)) refuse("has no ipc_secret");
  if (app_name !== undefined && !(isText(app_name) && isAppName(app_name))) {
    refuse("has an app_name that cannot name a directory");
  }
  if (server_url !== undefined && !(isText(server_url) && /^https?:\/\/\S+$/i.test(server_url))) {
    refuse("has a server_url that is no http:// or https:// URL");
  }
  const publicKey = (pem: unknown): KeyObject =>
    parsePublicKey(pem) ?? refuse("holds a key that is no P-256 public key");
  return {
    file: file as unknown as VendorFile,
    keys: keys.map(publicKey),
    root: root === undefined ? undefined : publicKey(root),
    retired,
  };
}
