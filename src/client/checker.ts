import { LeaseholdError, toLeaseholdError } from "../platform/errors.ts";
import type { JsonObject } from "../platform/json.ts";
import { isPackageName } from "../protocol/terms.ts";
import type { Mode } from "../protocol/verdict.ts";
import { type Answer, answerToFailure, failedAnswer, messageFor } from "./answer.ts";
import { Connection, newRequest } from "./connection.ts";
import { type Grant, openGrant } from "./grant.ts";
import type { Target } from "./target.ts";

const ASK_THE_AGENT = "`leasehold agent status` says what to do.";

export function assertPackageName(name: unknown): void {
  if (isPackageName(name)) return;
  throw new LeaseholdError("USAGE", "That is not the name of a package.", {
    remedy: "A name has up to 128 letters, digits and . _ : @ + -, and begins with a letter or a digit.",
  });
}

/**
 * Requests verdicts over one connection, and reconnects when it is lost. A "licensed" reply is accepted only if
 * it comes with a lease that the vendor signed.
 */
export class Checker {
  readonly #target: Target;
  #connection: Connection | undefined;
  /**
   * The last verified lease. It is dropped on reconnecting, because the host id is read again for each
   * connection.
   */
  #grant: Grant | undefined;

  constructor(target: Target) {
    this.#target = target;
  }

  /** Throws if the settings are wrong. An absent agent does not throw: it gives a "not licensed" answer. */
  connect(): Connection {
    if (!this.#connection || this.#connection.closed) {
      this.#connection = new Connection(this.#target);
      this.#grant = undefined;
    }
    return this.#connection;
  }

  /**
   * `onAnswer` is called once for a `CHECK`. For a `WATCH`, it is called for each answer until one is not `ok`, or
   * is `evicted`: the last before an agent that is full closes the connection.
   */
  ask(
    op: "CHECK" | "WATCH",
    name: string,
    onAnswer: (answer: Answer, evicted?: boolean) => void,
    background = false,
  ): void {
    try {
      const connection = this.connect();
      // Kept here, because a reply to another request may replace the grant before this one is answered.
      const known = op === "CHECK" ? this.#grant : undefined;
      connection.send({
        request: newRequest(op, name, known?.id),
        onReply: (reply) =>
          onAnswer(this.#verifyReply(name, reply, known, connection.hostId), reply.evicted === true),
        onFailure: (error) => onAnswer(answerToFailure(name, error)),
        background,
      });
    } catch (error) {
      onAnswer(answerToFailure(name, toLeaseholdError(error)));
    }
  }

  close(): void {
    this.#connection?.close();
  }

  #verifyReply(name: string, reply: JsonObject, known: Grant | undefined, hostId: string): Answer {
    const reason = String(reply.reason);
    if (reply.ok !== true) return failedAnswer(name, reason, messageFor(reason));
    const answer: Answer = {
      package: name,
      ok: true,
      licensed: false,
      mode: reply.mode as Mode,
      reason,
      message: messageFor(reason),
      valid_until: Number(reply.valid_until) || 0,
      expiry_date: String(reply.expiry_date ?? ""),
      features: {},
      ts: Number(reply.ts),
    };
    if (reply.licensed !== true) return { ...answer, remedy: ASK_THE_AGENT };
    const isKnown = known !== undefined && known.id === reply.lease_id;
    const grant = isKnown ? known : openGrant(reply, this.#target.vendor, hostId);
    if (typeof grant === "string") return unproven(name, grant);
    this.#grant = grant;
    const granted = grant.packages.get(name);
    if (!granted) return unproven(name, "its lease does not name the package");
    if (!(answer.ts >= grant.start && answer.ts < granted.end))
      return unproven(name, "its lease has run out");
    answer.licensed = true;
    answer.features = grant.features;
    answer.expiry_date = granted.lastDay;
    return answer;
  }
}

function unproven(name: string, cause: string): Answer {
  const remedy = "Run `leasehold agent sync`, and check that the program has the agent's vendor file.";
  return failedAnswer(name, "unproven", `The agent says yes, but ${cause}.`, remedy);
}
