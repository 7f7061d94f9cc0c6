/** Tells a list of packages, such as "editor viewer", from the name of one product, such as "Photo Tool Pro". */
import { isPackageName } from "../../protocol/terms.ts";
import { licenseFromRow } from "../licensing/licenses/queries.ts";
import type { Store } from "../store/store.ts";
import { plainName, quoted, type Reading } from "./cell.ts";
import { LEAVE_OUT } from "./columns.ts";
import type { Layout } from "./headings.ts";
import type { Answers } from "./mapping.ts";

const MAX_KNOWN = 10_000;
const LICENSES_CONSULTED = 500;
/** Repeats count here, so this is above the number of packages that a licence may have. */
const MAX_NAMES = 1000;
const TOO_MANY = { problem: `It names over ${MAX_NAMES} packages.` };
const NAME_RULE = "A package's name has letters, digits and ._:@+- only, up to 128.";

/** Names that are certainly packages: they stand alone somewhere in the file, or the server's newest licences have them. */
export class KnownPackages {
  readonly #names = new Set<string>();

  addFromCell(cell = ""): void {
    for (const part of partsOf(cell)) if (isPackageName(part)) this.#add(part);
  }

  async addFromServer({ db }: Store): Promise<void> {
    const newest = db
      .selectFrom("licenses")
      .selectAll()
      .orderBy("created_at", "desc")
      .limit(LICENSES_CONSULTED);
    for (const row of await newest.execute())
      for (const name of licenseFromRow(row).packages) this.#add(name);
  }

  has(name: string): boolean {
    return this.#names.has(name);
  }

  #add(name: string): void {
    if (this.#names.size < MAX_KNOWN) this.#names.add(name);
  }
}

export interface PackageRules {
  holds: Layout["packages"];
  /** Whether the cell is certainly a list: the vendor said so, or an export wrote it. */
  isList: boolean;
  known: KnownPackages;
  answers: Answers;
}

/** The list is empty if the mapping leaves the product out. */
export function readPackages(cell: string, rules: PackageRules): Reading<string[]> {
  const answer = rules.answers.read("packages", cell, readAnswer);
  if (answer) return answer;
  const parts = rules.isList || rules.holds === "lists" ? partsOf(cell) : [cell].filter(Boolean);
  if (parts.length === 0) return { problem: "It is empty. Name at least one package.", ask: cell };
  const value: string[] = [];
  let note: string | undefined;
  for (const part of parts) {
    const reading = rules.answers.read("packages", part, readAnswer) ?? readPart(part, rules);
    if ("problem" in reading) return reading;
    value.push(...reading.value);
    if (value.length > MAX_NAMES) return TOO_MANY;
    note ??= reading.note;
  }
  return { value, note };
}

function partsOf(cell: string): string[] {
  return cell
    .split(/[,;|\r\n]/)
    .map((part) => part.trim())
    .filter(Boolean);
}

function readPart(part: string, { holds, isList, known, answers }: PackageRules): Reading<string[]> {
  const ask = (why: string): Reading<string[]> => ({
    problem: `${quoted(part)} ${why}`,
    ask: plainName(part),
  });
  if (holds === "ids" && !isList) return ask("is a product's id. Say which packages it stands for.");
  const words = part.split(/\s+/);
  const looksLikeTitle = /[A-Z][a-z]/.test(part) && !words.every((word) => known.has(word));
  if (words.length > 1 && !isList && (holds === "names" || looksLikeTitle)) {
    return ask("looks like the name of one product. Say which packages it stands for.");
  }
  const value: string[] = [];
  for (const word of words) {
    const answer = answers.read("packages", word, readAnswer);
    if (answer && "problem" in answer) return answer;
    if (!answer && !isPackageName(word)) return ask(`is not allowed. ${NAME_RULE}`);
    value.push(...(answer?.value ?? [word]));
    if (value.length > MAX_NAMES) return TOO_MANY;
  }
  const isDoubtful = words.length > 1 && !isList && !words.some((word) => known.has(word));
  return { value, note: isDoubtful ? "Read as several packages, one for each word" : undefined };
}

function readAnswer(answer: string): Reading<string[]> {
  if (answer === LEAVE_OUT) return { value: [] };
  const value = partsOf(answer);
  if (value.length > 0 && value.every(isPackageName)) return { value };
  return { problem: `${quoted(answer)} is not a package, or several with commas between them. ${NAME_RULE}` };
}
