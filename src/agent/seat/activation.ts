/** Taking a seat, and giving it back. */
import { randomUUID } from "node:crypto";
import { hasCode, type LeaseholdError, toLeaseholdError } from "../../platform/errors.ts";
import { endOf } from "../../protocol/dates.ts";
import { dateProblem, openLicense } from "../../protocol/license.ts";
import { licenseId } from "../../protocol/license-key.ts";
import type { Parts } from "../parts.ts";
import {
  type Credential,
  isDecommissioned,
  NO_LICENSE,
  notActivated,
  type Order,
  type State,
} from "../state/state.ts";
import { hardwareProblem, isHardwareBound, licenseIn } from "./credential.ts";
import { exchange } from "./exchange.ts";
import { endingOf, refusalIn } from "./reply.ts";
import { leave, settle } from "./settle.ts";

/** The licence that the machine has, if it is one that needs the server. */
export function heldSeat(state: State): Credential | undefined {
  const held = { key: state.license_key, file: state.license_file };
  return state.activated && !isHardwareBound(held) ? held : undefined;
}

/** A person's activation. Where the machine id proves to be another machine's, this one takes a new id. */
export async function activate(parts: Parts, order: Order): Promise<void> {
  const ownSeat = order.replaces === parts.ledger.state.machine_id;
  try {
    await fulfil(parts, ownSeat ? { ...order, machine_id: randomUUID() } : order);
  } catch (error) {
    if (!hasCode(error, "MACHINE_KEY_MISMATCH", "MACHINE_COPIED")) throw error;
    await fulfil(parts, { ...order, machine_id: randomUUID() });
  }
}

/** Tries an order once. It stays in the state for as long as it is to be tried again. */
export async function fulfil(parts: Parts, order: Order): Promise<void> {
  const { ledger } = parts;
  const earlier = ledger.state.order;
  const problem = await (isHardwareBound(order) ? install(parts, order) : request(parts, order));
  if (!problem) return;
  const { error, definite } = problem;
  const refused = error.code === "UNKNOWN_LICENSE" ? "unknown_license" : endingOf(error.code);
  if (order.recovering && refused === "decommissioned") {
    // With its seat on record again, the machine can acknowledge.
    const held = { activated: true, license_key: order.key, license_file: order.file };
    await ledger.update({ ...held, order: undefined, ended: { reason: refused, at: 0 } });
  } else if (definite && !order.unattended) {
    if (ledger.state.order !== earlier)
      await ledger.update({ order: earlier?.unattended ? earlier : undefined });
  } else {
    await ledger.update({
      order: { ...order, refused: definite ? refused : undefined, failure: error.toJSON() },
    });
  }
  throw error;
}

interface Problem {
  error: LeaseholdError;
  /** False where the server may have given the seat, and its reply was lost. */
  definite: boolean;
}

async function request(parts: Parts, order: Order): Promise<Problem | undefined> {
  const { ledger } = parts;
  if (ledger.state.order !== order || ledger.saveError) await ledger.update({ order });
  // A seat that the machine could not remember would be lost to it at the next start.
  const remembered = order.recovering || (ledger.state.activated && ledger.state.license_key === order.key);
  if (ledger.saveError && !remembered) return { error: ledger.saveError, definite: true };
  // The file's dates matter only while the server is silent: the licence may have been renewed since.
  const license = licenseIn(order);
  const outdated = order.recovering || !license ? undefined : dateProblem(license, ledger.time.now());
  try {
    const error = await settle(parts, await exchange(parts, "activate", order), order);
    if (!error) return undefined;
    if (error.code === "UNKNOWN_LICENSE") return { error: outdated ?? error, definite: true };
    return {
      error,
      definite: !hasCode(error, "REPLAYED", "CLOCK_SKEW", "STALE_LICENSE", "SERVER_UNAVAILABLE"),
    };
  } catch (error) {
    return {
      error: outdated ?? toLeaseholdError(error),
      definite: outdated !== undefined && !heldSeat(ledger.state),
    };
  }
}

async function install(parts: Parts, order: Order): Promise<Problem | undefined> {
  const { context, ledger } = parts;
  const { key, file } = order;
  const license = file && openLicense(file, ledger.trust);
  // A clock that is behind refuses no such licence: proven time starts from the day of its signing.
  const dates = license && dateProblem(license, ledger.time.now());
  const error =
    hardwareProblem(order, context.host) ?? (dates?.code === "LICENSE_EXPIRED" ? dates : undefined);
  if (error) return { error, definite: true };
  const former = heldSeat(ledger.state);
  if (former) await exchange(parts, "deactivate", former).catch(() => undefined);
  if (ledger.state.activated && ledger.state.license_key !== key) await parts.riders.forget();
  const held = { activated: true, license_key: key, license_file: file, customer: license?.customer };
  await ledger.update({ ...NO_LICENSE, ...held });
  return undefined;
}

export async function deactivate(parts: Parts): Promise<void> {
  const { state } = parts.ledger;
  if (!state.activated && !state.order) throw notActivated();
  // An order whose reply was lost may hold a seat as well.
  const ordered =
    state.order && !state.order.refused && !isHardwareBound(state.order) ? state.order : undefined;
  for (const seat of [ordered, heldSeat(state)]) {
    if (!seat) continue;
    const refusal = refusalIn(await exchange(parts, "deactivate", seat));
    if (!endingOf(refusal.code) && !hasCode(refusal, "UNKNOWN_MACHINE", "UNKNOWN_LICENSE")) throw refusal;
  }
  await leave(parts, { ended: isDecommissioned(state) ? state.ended : undefined });
}

/**
 * What the licence that the agent is started with does to its state. A service names the same one at every
 * start, and that must not undo an activation that a person has made since.
 */
export function startingWith(state: State, credential: Credential): Partial<State> {
  const started_with = licenseId(credential.key);
  const order = { ...credential, unattended: true };
  if (isDecommissioned(state)) return {};
  if (state.order?.key === credential.key) return { started_with, order: { ...order, ...state.order } };
  if (state.activated && state.license_key === credential.key) {
    if (state.started_with !== started_with && state.order) return { started_with, order };
    const lastDay = (each: Pick<Credential, "file">): number =>
      endOf(licenseIn(each)?.expiry_date ?? "1970-01-01");
    const newer = credential.file && lastDay(credential) >= lastDay({ file: state.license_file });
    return { started_with, license_file: newer ? credential.file : state.license_file };
  }
  const replacedSince = state.started_with === started_with && (state.activated || state.order);
  return replacedSince ? {} : { started_with, order };
}
