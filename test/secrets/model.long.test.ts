/** Random histories against the real agent and server. The model tracks only token lifetimes and ended secrets. */
import { expect, test } from "vitest";
import { verifyAudit } from "../../src/agent/audit/reader.ts";
import { highestIn, secretIn } from "../../src/agent/secrets/keyring.ts";
import { DAY, HOUR, MINUTE } from "../../src/platform/duration.ts";
import { DATA_DIR, UNREACHABLE } from "../support/machine.ts";
import { seededRandom } from "../support/random.ts";
import { type SecretsFixture, startFixture } from "./fixture.ts";

const FIRST_SEED = Number(process.env.TEST_SEED ?? 1);
const SEEDS = Array.from(
  { length: Number(process.env.TEST_HISTORIES ?? 5) },
  (_, index) => FIRST_SEED + index,
);
const STEPS = 80;

interface MintedToken {
  token: string;
  secret_version: number;
  expires_at: string;
}

class Model {
  tokensChecked = 0;
  readonly #fixture: SecretsFixture;
  readonly #random: () => number;
  readonly #maxGrace: number;
  #tokens: MintedToken[] = [];
  /** Versions that an administrator ended, or may have pushed out by rotating. */
  readonly #mayEndEarly = new Set<number>();
  readonly #invalidated = new Set<number>();
  #highest = 0;

  constructor(fixture: SecretsFixture, random: () => number, maxGrace: number) {
    this.#fixture = fixture;
    this.#random = random;
    this.#maxGrace = maxGrace;
  }

  async act(hasAdministrator: boolean): Promise<void> {
    const { clock, network, sync } = this.#fixture;
    const routine = [
      () => clock.advance(this.#upTo(DAY)),
      () => clock.advance(this.#upTo(2 * HOUR)),
      () => this.#runToAnExpiry(),
      () => this.#mint(),
      () => this.#mint(),
      () => network(this.#pick(["up", "up", "down", "loses replies"] as const)),
      () => this.#loseAnAcknowledgement(),
      () => sync(),
      () => clock.sleep(this.#upTo(this.#pick([HOUR, 3 * DAY, 12 * DAY]))),
      () => this.#jumpClock(),
      () => this.#crash(),
    ];
    const administrative = [() => this.#rotate(), () => this.#invalidate()];
    await this.#pick(hasAdministrator ? [...routine, ...administrative] : routine)();
  }

  async check(): Promise<void> {
    const { machine, list, reasonFor, trueTime } = this.#fixture;
    const secrets = await list();
    const versions = (state: string) =>
      secrets.filter((s) => s.state === state).map(({ version }) => version);
    expect(versions("active").length).toBeLessThanOrEqual(1);
    expect(versions("grace").length).toBeLessThanOrEqual(this.#maxGrace);
    expect(versions("invalidated")).toEqual(expect.arrayContaining([...this.#invalidated]));
    for (const version of versions("invalidated")) this.#invalidated.add(version);
    expect(secrets.at(-1)?.version).toBeGreaterThanOrEqual(this.#highest);
    this.#highest = secrets.at(-1)?.version ?? 0;
    // Even a token that expired since the last step must have kept its secret until its expiry.
    for (const { secret_version, expires_at } of this.#tokens.filter(
      (t) => !this.#mayEndEarly.has(t.secret_version),
    )) {
      const endedAt = secretIn(
        machine.agent.secrets.manager.secretStore.keyring,
        secret_version,
      )?.invalidated_at;
      if (endedAt) expect(endedAt).toBeGreaterThanOrEqual(Date.parse(expires_at));
    }
    this.#tokens = this.#tokens.filter(({ expires_at }) => trueTime() < Date.parse(expires_at));
    for (const token of this.#tokens) {
      if (!this.#mayEndEarly.has(token.secret_version)) {
        expect(reasonFor(token), `secret ${token.secret_version}, until ${token.expires_at}`).toBe("valid");
        this.tokensChecked++;
      } else if (this.#invalidated.has(token.secret_version))
        expect(reasonFor(token)).toBe("secret_invalidated");
    }
  }

  #upTo(most: number): number {
    return Math.floor(this.#random() * most);
  }

  #pick<T>(choices: readonly T[]): T {
    return choices[this.#upTo(choices.length)];
  }

  /** Always mints for the longest lifetime that the server allows, which is the most likely to be cut short. */
  async #mint(): Promise<void> {
    const { mint } = this.#fixture;
    const { code, details } = await mint({ ttl_seconds: 1e8 }).catch((error) => error);
    expect(code).toMatch(/TOKEN_TOO_LONG_LIVED|NO_LIVE_SECRET/);
    if (details?.max_ttl_seconds > 0) this.#tokens.push(await mint({ ttl_seconds: details.max_ttl_seconds }));
  }

  async #runToAnExpiry(): Promise<void> {
    const { clock, trueTime } = this.#fixture;
    const first = Math.min(trueTime() + DAY, ...this.#tokens.map(({ expires_at }) => Date.parse(expires_at)));
    await clock.advance(first - trueTime() - 1);
  }

  /** The network fails just as a new secret arrives, so the server goes on minting under the one before. */
  async #loseAnAcknowledgement(): Promise<void> {
    const { machine, server, clock, network } = this.#fixture;
    const { secretStore } = machine.agent.secrets.manager;
    machine.transport = (request) =>
      (highestIn(secretStore.keyring) > this.#highest ? UNREACHABLE : server.transport)(request);
    await clock.advance(DAY + this.#upTo(DAY));
    await this.#mint();
    network("up");
  }

  /** A clock that is far ahead may refuse tokens temporarily, so it is corrected before the tokens are checked. */
  async #jumpClock(): Promise<void> {
    const { clock, trueTime } = this.#fixture;
    await clock.set(this.#pick([0, Date.parse("2151-01-01"), trueTime() - 400 * DAY, trueTime() + 9 * DAY]));
    if (this.#random() < 0.5) await this.#crash();
    await clock.advance(this.#upTo(HOUR));
    await clock.set(trueTime());
  }

  async #crash(): Promise<void> {
    const { machine, clock, cutPower } = this.#fixture;
    machine.disk.cutPowerAt(this.#upTo(40));
    for (let hours = 0; hours < 30 && !machine.disk.powerIsCut; hours++) await clock.advance(HOUR);
    cutPower(this.#upTo(this.#pick([MINUTE, 2 * DAY])), this.#random);
    await machine.start();
  }

  async #rotate(): Promise<void> {
    const { machine, server, path } = this.#fixture;
    // The rotation may be delayed, and one more secret may have been issued by then.
    for (let version = 1; version <= this.#highest + 2; version++) this.#mayEndEarly.add(version);
    if (this.#random() < 0.5) await server.admin("POST", `${path}/secrets/rotate`, {});
    else await machine.ask("secret.rotate").catch(({ code }) => expect(code).toBe("ROTATION_FAILED"));
  }

  async #invalidate(): Promise<void> {
    const { machine, server, path } = this.#fixture;
    const version = this.#highest + 1 - this.#upTo(4);
    const done =
      this.#random() < 0.5
        ? server.admin("POST", `${path}/secrets/${Math.max(0, version)}/invalidate`, {})
        : machine.ask("secret.invalidate", { version });
    await done.then(
      () => this.#mayEndEarly.add(version),
      ({ code }) => expect(code).toBe("UNKNOWN_SECRET"),
    );
  }
}

test.each(SEEDS)(
  "history %i keeps each token valid until it expires, and never revives a secret or has two active ones",
  async (seed) => {
    const random = seededRandom(seed);
    const secrets = {
      max_grace: 1 + (seed % 5),
      grace: ["0", "7d", "7d", "36h", "7d"][(seed + (seed >> 3)) % 5],
    };
    const fixture = await startFixture({ settings: { secrets } });
    const model = new Model(fixture, random, secrets.max_grace);
    for (let step = 0; step < STEPS; step++) {
      // Administrator actions make most refusals legitimate, so they start late, and some histories have none.
      await model.act(seed % 2 === 0 && step > STEPS / 3);
      await model.check();
    }
    expect(model.tokensChecked).toBeGreaterThan(0);

    fixture.network("up");
    await fixture.clock.advance(7 * HOUR);
    await model.check();
    expect(fixture.reasonFor(await fixture.mint())).toBe("valid");
    await fixture.machine.stop();
    await verifyAudit(fixture.machine.disk, DATA_DIR, await fixture.keystore());
  },
);
