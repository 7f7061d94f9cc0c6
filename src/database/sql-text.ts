import { LeaseholdError } from "../platform/errors.ts";

const LITERAL_OR_COMMENT = /'[^']*'?|"[^"]*"?|`[^`]*`?|\[[^\]]*\]?|--[^\n]*|\/\*[\s\S]*?(?:\*\/|$)/g;
const QUOTED_WORD = /^["'`[](\w+).$/;
const KEY_PRAGMA = /(?:^|;)\s*pragma\s+(?:\w+\s*\.\s*)?(?:hex)?(?:re)?key\b/i;

/** Text of the same length, with literals and comments blanked out. */
function codeIn(sql: string): string {
  return sql.replace(LITERAL_OR_COMMENT, (text) => (/^[-/]/.test(text) ? " " : "?").repeat(text.length));
}

/** The pieces between semicolons that hold any code. A trigger's body comes in several. */
export function splitAtSemicolons(sql: string): string[] {
  const pieces: string[] = [];
  let start = 0;
  for (const code of codeIn(sql).split(";")) {
    if (code.trim() !== "") pieces.push(sql.slice(start, start + code.length + 1));
    start += code.length + 1;
  }
  return pieces;
}

/** A key set behind the keystore's back would leave a file that never opens again. */
export function refuseKeyPragma(sql: string): void {
  if (!/pragma/i.test(sql)) return;
  const unquoted = sql.replace(LITERAL_OR_COMMENT, (text) => ` ${QUOTED_WORD.exec(text)?.[1] ?? ""} `);
  if (KEY_PRAGMA.test(unquoted)) throw keyIsManaged();
}

export function keyIsManaged(): LeaseholdError {
  return new LeaseholdError("USAGE", "Leasehold manages this database's key, so it cannot be set.", {
    remedy: "To change it, call rekey() without a key, or run leasehold db rekey.",
  });
}
