/**
 * The conventions of lx-annotate, the application that defined the file format: its key ring, and the files
 * that it keeps in plaintext.
 */
import { isAbsolute } from "node:path";
import { LeaseholdError } from "../platform/errors.ts";
import { type JsonObject, parseObject } from "../platform/json.ts";

const PLAINTEXT_DIRECTORIES = [
  "streamable_videos",
  "transcoding",
  "_processing",
  ".lx-annotate-rsync-partial",
];

/** Whether lx-annotate needs this file in plaintext, or has not finished writing it. */
export function isExcludedByLxAnnotate(name: string): boolean {
  const parts = name.split("/");
  return (
    parts.some((part) => PLAINTEXT_DIRECTORIES.includes(part)) || /^[.~]|\.tmp$/.test(parts.at(-1) ?? "")
  );
}

const MAX_RETIRING_KEYS = 255;
/** These may be set only in a ring of identity salts, which has the same format. */
const SALT_FIELDS = ["allow_legacy_default_salt", "center_id", "generation"];
const FIELDS = ["schema_version", "active", "retiring", ...SALT_FIELDS];

type Refuse = (fault: string) => never;

/**
 * Returns the paths of the key files that a key ring names, with the active one first. Errors quote none of
 * the text, because it may be a key that was given by mistake.
 *
 * @throws `MASTER_KEY_INVALID` if the text is not a ring of master keys in schema version 1.
 */
export function parseKeyRing(text: string, origin: string): string[] {
  const refuse: Refuse = (fault) => {
    throw new LeaseholdError("MASTER_KEY_INVALID", `The key ring ${origin} ${fault}.`, {
      remedy:
        "It needs the lines `schema_version: 1`, `active: /path/to/key` and `retiring: [/path/to/old]`.",
    });
  };
  const fields = parseObject(text) ?? parseYaml(text, refuse);
  const { schema_version, active, retiring = [] } = fields;
  if (schema_version !== 1) refuse("does not have schema_version 1");
  if (Object.keys(fields).some((name) => !FIELDS.includes(name))) refuse("has an unknown field");
  if (SALT_FIELDS.some((name) => fields[name])) refuse("holds identity salts, not master keys");
  if (!isAbsolutePath(active)) refuse("needs an absolute path as active");
  if (!Array.isArray(retiring) || !retiring.every(isAbsolutePath)) {
    refuse("needs a list of absolute paths as retiring");
  }
  if (retiring.length > MAX_RETIRING_KEYS) refuse(`has over ${MAX_RETIRING_KEYS} retiring keys`);
  return [active, ...retiring];
}

function isAbsolutePath(value: unknown): value is string {
  return typeof value === "string" && isAbsolute(value);
}

const QUOTED = String.raw`"(?:[^"\\]|\\.)*"|'(?:[^']|'')*'`;
const QUOTED_OR_COMMENT = new RegExp(String.raw`((?<=^|[\s[,])(?:${QUOTED}))|(?:^|\s)#.*`, "g");
const FLOW_ITEM = new RegExp(String.raw`${QUOTED}|[^,\s][^,]*`, "g");
const MAX_LINE_LENGTH = 4096;

/** Parses the part of YAML that a key ring needs: one mapping, whose values are scalars or lists of them. */
function parseYaml(text: string, refuse: Refuse): JsonObject {
  const entries = new Map<string, { value: string; items: string[] }>();
  let entry: { value: string; items: string[] } | undefined;
  for (const [index, raw] of text.split(/\r\n?|\n/).entries()) {
    if (raw.length > MAX_LINE_LENGTH) refuse(`has over ${MAX_LINE_LENGTH} characters on line ${index + 1}`);
    const line = raw.replace(QUOTED_OR_COMMENT, "$1").trimEnd();
    if (["", "---", "..."].includes(line)) continue;
    const [, , name, value = ""] = /^\s*(["']?)(\w+)\1\s*:(?:\s+(.*))?$/.exec(line) ?? [];
    const [, item] = /^\s*-\s+(.*)$/.exec(line) ?? [];
    if (name !== undefined) {
      if (entries.has(name)) refuse(`repeats a field on line ${index + 1}`);
      entry = { value, items: [] };
      entries.set(name, entry);
    } else if (item !== undefined && entry?.value === "") {
      entry.items.push(item);
    } else if (item === undefined && entry && /^[\s\]]/.test(line)) {
      // A long value continues on the next line.
      if (entry.items.length > 0) entry.items.push(`${entry.items.pop()} ${line.trim()}`);
      else entry.value = `${entry.value} ${line.trim()}`.trim();
    } else {
      refuse(`has neither a field nor a list item on line ${index + 1}`);
    }
  }
  return Object.fromEntries(
    Array.from(entries, ([name, { value, items }]) => [
      name,
      items.length > 0 ? items.map(parseScalar) : parseValue(value),
    ]),
  );
}

/** An empty value is treated as absent. */
function parseValue(text: string): unknown {
  if (!/^\[.*\]$/.test(text)) return text === "" ? undefined : parseScalar(text);
  return Array.from(text.slice(1, -1).matchAll(FLOW_ITEM), ([item]) => parseScalar(item.trim()));
}

/** Returns null for a quoted string that is malformed. */
function parseScalar(text: string): unknown {
  if (/^'.*'$/.test(text)) return text.slice(1, -1).replaceAll("''", "'");
  if (text.startsWith('"')) {
    // JSON has YAML's usual escapes, except the two-digit one, which PyYAML writes for letters such as ü.
    const json = text.replace(/\\./g, (sequence) => (sequence === "\\x" ? "\\u00" : sequence));
    return parseObject(`{"value":${json}}`)?.value ?? null;
  }
  if (/^(false|no|off|null|~)$/i.test(text)) return false;
  return /^\d+$/.test(text) ? Number(text) : text;
}
