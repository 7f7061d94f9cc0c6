/** Matches the names of the files that a store keeps in plaintext on purpose. */
import { sep } from "node:path";
import { LeaseholdError } from "../../platform/errors.ts";

const MAX_PATTERNS = 256;
const MAX_PATTERN_LENGTH = 2048;
/** Matching can take time in proportion to the name's length to the power of this number. */
const MAX_WILDCARDS = 4;

/**
 * Returns a test for names in a store. The patterns follow `.gitignore`, with `*`, `?` and `**` as their only
 * special characters.
 *
 * @throws `USAGE` if a pattern could match no name, or a limit is exceeded.
 */
export function compileExclusions(patterns: readonly string[]): (name: string) => boolean {
  if (!Array.isArray(patterns) || patterns.length > MAX_PATTERNS) {
    throw new LeaseholdError("USAGE", `The exclusions are a list of at most ${MAX_PATTERNS} patterns.`);
  }
  const expressions = patterns.map(compile);
  return (name) => expressions.some((expression) => expression.test(`/${name}`));
}

function compile(pattern: string): RegExp {
  const refuse = (fault: string): never => {
    throw new LeaseholdError("USAGE", `The exclusion "${pattern.slice(0, 80)}" ${fault}.`, {
      remedy: "Give a name such as cache, a pattern such as '*.tmp', or a path under the root.",
    });
  };
  const path = pattern.replaceAll(sep, "/");
  const parts = path.split("/").filter((part) => part !== "" && part !== ".");
  if (parts.length === 0 || parts.includes("..")) refuse("names nothing under the root");
  if (path.startsWith("!")) refuse("starts with !, but a pattern cannot be negated");
  if (path.length > MAX_PATTERN_LENGTH) refuse(`has over ${MAX_PATTERN_LENGTH} characters`);
  if ((path.match(/\*+/g) ?? []).length > MAX_WILDCARDS) refuse(`has over ${MAX_WILDCARDS} wildcards`);
  const start = path.slice(0, -1).includes("/") ? "^" : "";
  const end = path.endsWith("/") ? "/" : "(?:/|$)";
  return new RegExp(start + parts.map(translate).join("") + end, "u");
}

function translate(part: string): string {
  if (part === "**") return "(?:/[^/]+)*";
  const escaped = part.replace(/[$()+.[\\\]^{|}]/g, "\\$&");
  return `/${escaped.replaceAll("?", "[^/]").replace(/\*+/g, "[^/]*")}`;
}
