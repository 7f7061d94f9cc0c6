import { MAX_PAGE_SNAPSHOTS, PAGE_BUDGET, snapshotBytes } from "../../protocol/snapshots.ts";
import type { Handle } from "../sqlite/handle.ts";
import { hasTable } from "../sqlite/meta.ts";
import type { Local } from "./reconcile.ts";

/** The account id for snapshots written before anyone signed in. No real account can have this id. */
export const ANONYMOUS = "";

const WAITING = "state IN ('edited', 'offered')";

const SCHEMA = `
  CREATE TABLE IF NOT EXISTS leasehold_accounts (
    account TEXT PRIMARY KEY, signed_in INTEGER NOT NULL DEFAULT 0,
    epoch TEXT, after INTEGER NOT NULL DEFAULT 0, horizon INTEGER NOT NULL DEFAULT 0);
  CREATE TABLE IF NOT EXISTS leasehold_snapshots (
    account TEXT NOT NULL, key TEXT NOT NULL, state TEXT NOT NULL, revision TEXT NOT NULL, edit TEXT, sent TEXT,
    value TEXT, PRIMARY KEY (account, key));
  CREATE INDEX IF NOT EXISTS leasehold_snapshots_waiting ON leasehold_snapshots (account, key) WHERE ${WAITING};
  CREATE INDEX IF NOT EXISTS leasehold_snapshots_doubted ON leasehold_snapshots (account) WHERE state = 'doubted';
  CREATE TABLE IF NOT EXISTS leasehold_conflicts (
    account TEXT NOT NULL, key TEXT NOT NULL, value TEXT, PRIMARY KEY (account, key));`;

/** How far an account's changes have been pulled. */
export interface Cursor {
  epoch: string | null;
  after: number;
  horizon: number;
}

type Row = Omit<Local, "revision"> & { revision: string };
type Statement = ReturnType<typeof prepareOn>;

const COLUMNS = "key, state, revision, edit, sent, value";
const localOf = (row: Row): Local => ({ ...row, revision: JSON.parse(row.revision) });
const prepareOn = (database: Handle, sql: string) => database.prepare<unknown[]>(sql).safeIntegers(false);

export function createSnapshotTables(database: Handle): void {
  if (!hasTable(database, "leasehold_snapshots"))
    database.transaction(() => database.exec(SCHEMA)).immediate();
}

export function signedInAccount(database: Handle): string {
  const query = database.prepare<[], string>("SELECT account FROM leasehold_accounts WHERE signed_in");
  return query.pluck().get() ?? ANONYMOUS;
}

/** False only for a snapshot store that is signed in and has changes to push. */
export function snapshotsAreSynced(database: Handle): boolean {
  // Look for the index, because an adopted database may have its own table of the same name as one of these.
  const account = hasTable(database, "leasehold_snapshots_waiting") ? signedInAccount(database) : ANONYMOUS;
  return account === ANONYMOUS || new Cache(database, account).countWaiting() === 0;
}

/** One account's rows. Each prepared statement takes the account as its first parameter. */
export class Cache {
  readonly account: string;
  #database: Handle;
  #statements = new Map<string, Statement>();

  constructor(database: Handle, account: string) {
    this.#database = database;
    this.account = account;
  }

  transaction<T>(work: () => T): T {
    return this.#database.transaction(work).immediate();
  }

  /** Marks this account as signed in for the next open, and moves the anonymous snapshots to it. */
  signIn(): void {
    this.#run("UPDATE leasehold_accounts SET signed_in = (account = ?)");
    if (this.account === ANONYMOUS) return;
    this.#run("INSERT OR IGNORE INTO leasehold_accounts (account, signed_in) VALUES (?, 1)");
    this.#database.exec("DELETE FROM leasehold_snapshots WHERE account = '' AND value IS NULL");
    // If the account has deleted a key, the anonymous value replaces the deletion as its next revision.
    this.#run(`UPDATE leasehold_snapshots AS own SET state = 'edited', edit = new.edit, value = new.value
      FROM leasehold_snapshots AS new
      WHERE own.account = ? AND own.value IS NULL AND new.account = '' AND new.key = own.key`);
    this.#run(`DELETE FROM leasehold_snapshots AS new WHERE account = '' AND value =
      (SELECT value FROM leasehold_snapshots WHERE account = ? AND key = new.key)`);
    this.#run(`UPDATE OR IGNORE leasehold_snapshots SET account = ? WHERE account = ''`);
    this.#run(
      `INSERT OR REPLACE INTO leasehold_conflicts SELECT ?, key, value FROM leasehold_snapshots WHERE account = ''`,
    );
    this.#database.exec("DELETE FROM leasehold_snapshots WHERE account = ''");
  }

  get(key: string): Local | undefined {
    const query = this.#statement(`SELECT ${COLUMNS} FROM leasehold_snapshots WHERE account = ? AND key = ?`);
    const row = query.get(this.account, key) as Row | undefined;
    return row && localOf(row);
  }

  save({ key, state, revision, edit, sent, value }: Local): void {
    const sql = `INSERT OR REPLACE INTO leasehold_snapshots (account, ${COLUMNS}) VALUES (?, ?, ?, ?, ?, ?, ?)`;
    this.#run(sql, key, state, JSON.stringify(revision), edit, sent, value);
  }

  list(prefix: string): { key: string; value: string; waiting: number }[] {
    const sql = `SELECT key, value, ${WAITING} AS waiting FROM leasehold_snapshots
      WHERE account = ? AND key >= ? AND key < ? || x'ff' AND value IS NOT NULL ORDER BY key`;
    return this.#statement(sql).all(this.account, prefix, prefix) as ReturnType<Cache["list"]>;
  }

  /** The next page to push, in the order of keys. */
  waitingAfter(key: string): Local[] {
    const query =
      this.#statement(`SELECT ${COLUMNS} FROM leasehold_snapshots INDEXED BY leasehold_snapshots_waiting
      WHERE account = ? AND key > ? AND ${WAITING} ORDER BY key LIMIT ${MAX_PAGE_SNAPSHOTS}`);
    const page: Local[] = [];
    let weight = 0;
    for (const row of query.iterate(this.account, key) as Iterable<Row>) {
      page.push(localOf(row));
      weight += snapshotBytes(row);
      if (weight >= PAGE_BUDGET) break;
    }
    return page;
  }

  countWaiting(): number {
    const query = this.#statement(
      `SELECT count(*) FROM leasehold_snapshots WHERE account = ? AND ${WAITING}`,
    );
    return query.pluck().get(this.account) as number;
  }

  get cursor(): Cursor {
    const query = this.#statement("SELECT epoch, after, horizon FROM leasehold_accounts WHERE account = ?");
    return (query.get(this.account) as Cursor | undefined) ?? { epoch: null, after: 0, horizon: 0 };
  }

  set cursor({ epoch, after, horizon }: Cursor) {
    const sql = `INSERT INTO leasehold_accounts (account, epoch, after, horizon) VALUES (?, ?, ?, ?)
      ON CONFLICT DO UPDATE SET epoch = excluded.epoch, after = excluded.after, horizon = excluded.horizon`;
    this.#run(sql, epoch, after, horizon);
  }

  markUnedited(state: "offered" | "doubted"): void {
    this.#run(
      `UPDATE leasehold_snapshots SET state = '${state}' WHERE account = ? AND state IN ('clean', 'doubted')`,
    );
  }

  dropDoubted(): void {
    this.#run("DELETE FROM leasehold_snapshots WHERE account = ? AND state = 'doubted'");
  }

  saveConflict(key: string, value: string | null): void {
    this.#run("INSERT OR REPLACE INTO leasehold_conflicts VALUES (?, ?, ?)", key, value);
  }

  deleteConflict(key: string): void {
    this.#run("DELETE FROM leasehold_conflicts WHERE account = ? AND key = ?", key);
  }

  savedConflicts(): { key: string; value: string | null }[] {
    const query = this.#statement(
      "SELECT key, value FROM leasehold_conflicts WHERE account = ? ORDER BY key",
    );
    return query.all(this.account) as ReturnType<Cache["savedConflicts"]>;
  }

  #run(sql: string, ...parameters: unknown[]): void {
    this.#statement(sql).run(this.account, ...parameters);
  }

  #statement(sql: string): Statement {
    const statement = this.#statements.get(sql) ?? prepareOn(this.#database, sql);
    this.#statements.set(sql, statement);
    return statement;
  }
}
