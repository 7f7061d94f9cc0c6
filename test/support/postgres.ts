/** A real PostgreSQL on a private socket. Nothing here depends on the test runner. */
import { execFile, execFileSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import { chownSync, existsSync, mkdtempSync, readdirSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { promisify } from "node:util";
import pg from "pg";
import { findProgram } from "./requirements.ts";

const DEBIAN = "/usr/lib/postgresql";

/** The directory of PostgreSQL's programs, if it is installed. */
export function postgresPrograms(): string | undefined {
  const versions = existsSync(DEBIAN) ? readdirSync(DEBIAN).sort((a, b) => Number(b) - Number(a)) : [];
  const candidates = [
    ...versions.map((version) => join(DEBIAN, version, "bin/initdb")),
    findProgram("initdb"),
  ];
  const initdb = candidates.find((path) => path && existsSync(path));
  return initdb && dirname(initdb);
}

/** PostgreSQL refuses to run as root. */
export function postgresUser(): { uid: number; gid: number } | undefined {
  if (process.getuid?.() !== 0) return undefined;
  const id = (flag: string) => Number(execFileSync("id", [flag, "postgres"], { encoding: "utf8" }));
  return { uid: id("-u"), gid: id("-g") };
}

/** A new directory that PostgreSQL's user owns. */
export function postgresDirectory(): string {
  const directory = mkdtempSync(join(tmpdir(), "lh-pg-"));
  const user = postgresUser();
  if (user) chownSync(directory, user.uid, user.gid);
  return directory;
}

export class Postgres {
  /** Holds the data and the socket. */
  readonly directory: string;
  readonly #settings: string[];

  constructor(directory: string, settings: string[] = []) {
    this.directory = directory;
    this.#settings = settings;
  }

  /** Tests need no durability from it. A benchmark passes settings of its own. */
  static async start(settings = ["fsync=off", "max_connections=200"]): Promise<Postgres> {
    const postgres = new Postgres(postgresDirectory(), settings);
    await postgres.#run("initdb", "--no-sync", "-U", "postgres", "-A", "trust", "-E", "UTF8", "--locale=C");
    await postgres.resume();
    // As in production, the server is no superuser: it owns its database, and may make roles.
    await postgres.query("create role leasehold login createrole");
    return postgres;
  }

  /** Starts a standby. From then on, a commit here waits until the standby has it. */
  async startStandby(): Promise<Postgres> {
    const standby = new Postgres(postgresDirectory(), this.#settings);
    const source = ["-h", this.directory, "-U", "postgres", "--checkpoint=fast"];
    await standby.#run("pg_basebackup", ...source, "--no-sync", "--write-recovery-conf", "-D", "data");
    await standby.resume();
    await this.configure("synchronous_standby_names", "*");
    return standby;
  }

  async promote(): Promise<void> {
    await this.#run("pg_ctl", "promote", "--wait");
  }

  /** Changes a setting for every session, open ones included. */
  async configure(name: string, value: string): Promise<void> {
    await this.query(`alter system set ${name} = '${value}'`);
    await this.query("select pg_reload_conf()");
  }

  get socket(): string {
    return join(this.directory, ".s.PGSQL.5432");
  }

  urlOf(database: string, user = "leasehold"): string {
    return `postgres://${user}@localhost/${database}?host=${encodeURIComponent(this.directory)}`;
  }

  /** Runs a statement as the superuser. */
  async query(text: string, database = "postgres") {
    const client = new pg.Client(this.urlOf(database, "postgres"));
    await client.connect();
    try {
      return (await client.query(text)).rows;
    } finally {
      await client.end();
    }
  }

  async createDatabase(): Promise<{ url: string; drop(): Promise<unknown> }> {
    const name = `test_${randomBytes(6).toString("hex")}`;
    await this.query(`create database ${name} owner leasehold`);
    return { url: this.urlOf(name), drop: () => this.query(`drop database ${name} with (force)`) };
  }

  async resume(): Promise<void> {
    const settings = [...this.#settings, "listen_addresses=", `unix_socket_directories=${this.directory}`];
    const options = settings.map((setting) => `-c ${setting}`).join(" ");
    await this.#run("pg_ctl", "start", "--wait", "-l", join(this.directory, "log"), "-o", options);
  }

  /** Stops it as a crash would. */
  async halt(): Promise<void> {
    await this.#run("pg_ctl", "stop", "--wait", "-m", "immediate");
  }

  async remove(): Promise<void> {
    if (existsSync(join(this.directory, "data/postmaster.pid"))) await this.halt();
    rmSync(this.directory, { recursive: true, force: true, maxRetries: 5 });
  }

  #run(program: string, ...args: string[]) {
    const env = { ...process.env, PGDATA: join(this.directory, "data"), PGCTLTIMEOUT: "120" };
    const path = join(postgresPrograms() ?? "", program);
    return promisify(execFile)(path, args, { ...postgresUser(), cwd: this.directory, env });
  }
}
