import { LeaseholdError } from "../../platform/errors.ts";

const LITERAL_OR_COMMENT = /'[^']*'?|"[^"]*"?|`[^`]*`?|\[[^\]]*\]?|--[^\n]*|\/\*[\s\S]*?(?:\*\/|$)/g;
const QUOTED_WORD = /^["'`[](\w+).$/;
// SQLite applies a pragma when it compiles it, so a pragma takes effect even after EXPLAIN.
const KEY_PRAGMA =
  /(?:^|;)\s*(?:explain\s+(?:query\s+plan\s+)?)?pragma\s+(?:\w+\s*\.\s*)?(?:hex)?(?:re)?key\b/i;
const ATTACH = /^\s*attach\b/i;
const ATTACH_MEMORY = /\battach\s+(?:database\s+)?'(?::memory:)?'\s+as\b/i;

/** Returns the SQL with its literals and comments masked. The length is unchanged. */
function codeIn(sql: string): string {
  return sql.replace(LITERAL_OR_COMMENT, (text) => (/^[-/]/.test(text) ? " " : "?").repeat(text.length));
}

/** Splits SQL at semicolons, and drops pieces with no code. A trigger's body is split into several pieces. */
export function splitAtSemicolons(sql: string): string[] {
  const pieces: string[] = [];
  let start = 0;
  for (const code of codeIn(sql).split(";")) {
    if (code.trim() !== "") pieces.push(sql.slice(start, start + code.length + 1));
    start += code.length + 1;
  }
  return pieces;
}

/** Throws for SQL that would make a file unreadable, either now or after the next rekey. */
export function guardKey(sql: string): void {
  if (/pragma/i.test(sql)) refuseKeyPragma(sql);
  if (/\battach\b/i.test(sql)) refuseSharedKey(sql);
}

/** A file attached without its own key uses this database's key, which the next rekey deletes. */
function refuseSharedKey(sql: string): void {
  for (const statement of splitAtSemicolons(sql)) {
    const code = codeIn(statement);
    if (!ATTACH.test(code) || /\bkey\b/i.test(code) || ATTACH_MEMORY.test(statement)) continue;
    throw new LeaseholdError("USAGE", "A file attached without KEY would not open after the next rekey.", {
      remedy:
        "Add KEY and a key of your own, or KEY '' for a plaintext file, or open it with openDatabase().",
    });
  }
}

function refuseKeyPragma(sql: string): void {
  const unquoted = sql.replace(LITERAL_OR_COMMENT, (text) => ` ${QUOTED_WORD.exec(text)?.[1] ?? ""} `);
  if (KEY_PRAGMA.test(unquoted)) throw keyIsManaged();
}

export function keyIsManaged(): LeaseholdError {
  return new LeaseholdError("USAGE", "Leasehold manages this database's key, so it cannot be set.", {
    remedy: "To change it, call rekey() without a key, or run leasehold db rekey.",
  });
}
