/** Taking a seat, and giving it back. */
import { randomUUID } from "node:crypto";
import { hasCode, toLeaseholdError } from "../../platform/errors.ts";
import { dateProblem, openLicense } from "../../protocol/license.ts";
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
import { afterFailure, isInDoubt, type Problem } from "./order.ts";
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
  const before = parts.ledger.state;
  const problem = await (isHardwareBound(order) ? install(parts, order) : request(parts, order));
  if (!problem) return;
  await parts.ledger.update(afterFailure(before, order, problem));
  throw problem.error;
}

/** Saves an order before it is acted on: a licence that the machine could not remember would be lost at the next start. */
async function record({ ledger }: Parts, order: Order): Promise<Problem | undefined> {
  if (ledger.state.order !== order || ledger.saveError) await ledger.update({ order });
  const known = order.recovering || (ledger.state.activated && ledger.state.license_key === order.key);
  return ledger.saveError && !known ? { error: ledger.saveError, definite: true } : undefined;
}

async function request(parts: Parts, order: Order): Promise<Problem | undefined> {
  const { ledger } = parts;
  const unsaved = await record(parts, order);
  if (unsaved) return unsaved;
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
  const unsaved = await record(parts, order);
  if (unsaved) return unsaved;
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
  for (const seat of [isInDoubt(state.order) ? state.order : undefined, heldSeat(state)]) {
    if (!seat) continue;
    const refusal = refusalIn(await exchange(parts, "deactivate", seat));
    if (!endingOf(refusal.code) && !hasCode(refusal, "UNKNOWN_MACHINE", "UNKNOWN_LICENSE")) throw refusal;
  }
  await leave(parts, { ended: isDecommissioned(state) ? state.ended : undefined });
}
