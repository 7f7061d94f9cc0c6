import { LeaseholdError } from "../../platform/errors.ts";
import {
  PULL_PATH,
  PUSH_PATH,
  type PullReply,
  type PushOutcome,
  parsePullReply,
  parsePushReply,
  type Snapshot,
} from "../../protocol/snapshots.ts";
import type { Post } from "../remote.ts";
import type { Cache, Cursor } from "./cache.ts";
import { acknowledged, type Local, reconcile, resolvedTo } from "./reconcile.ts";
import { fromJson, toJson } from "./values.ts";

/** Limits a sync, which could otherwise run for ever if another device keeps editing the same key. */
const MAX_ROUNDS = 5;

/** Two independent changes to one key. A value of undefined means that the key was deleted. */
export interface Conflict {
  key: string;
  local: unknown;
  remote: unknown;
}

export interface SyncResult {
  /** How many changes came from the server. `pushed` is how many the server stored. */
  pulled: number;
  pushed: number;
  conflicts: Conflict[];
}

export interface SyncContext {
  cache: Cache;
  post: Post;
  /** Updated while the sync runs. */
  result: SyncResult;
  onConflict?: ((conflict: Conflict) => unknown) | undefined;
}

/**
 * Pulls, then pushes. Each page is saved in one transaction with its cursor, so an interrupted sync resumes
 * where it stopped.
 */
export async function sync(context: SyncContext): Promise<void> {
  for (let round = 0; round < MAX_ROUNDS; round++) {
    const epoch = await pullAll(context);
    const outcomes = await pushAll(context, epoch);
    if (outcomes.has("stale")) continue;
    if (!outcomes.has("over_quota")) return;
    // Deletions later in the same round may have made room.
    if (outcomes.has("stored")) continue;
    throw new LeaseholdError("SNAPSHOT_QUOTA_EXCEEDED", "The account holds as many snapshots as it may.", {
      remedy: "Delete some. Those that did not fit are kept on this device.",
    });
  }
  throw new LeaseholdError("BUSY", "The same snapshots kept changing on the server.", {
    remedy: "Sync again.",
  });
}

async function pullAll(context: SyncContext): Promise<string> {
  const { cache, post } = context;
  for (;;) {
    const asked = cache.cursor;
    const page = await post(PULL_PATH, { epoch: asked.epoch, after: asked.after }, parsePullReply);
    if (page.more && page.next <= (page.epoch === asked.epoch ? asked.after : 0)) {
      throw new LeaseholdError("BAD_REPLY", "The server's pages of snapshots do not advance.");
    }
    if (cache.transaction(() => applyPage(context, asked, page))) return page.epoch;
  }
}

/** Saves one pulled page. Returns whether the pull is complete. */
function applyPage(context: SyncContext, asked: Cursor, page: PullReply): boolean {
  const { cache } = context;
  const { epoch, horizon } = page;
  const now = cache.cursor;
  // Another process has synced meanwhile.
  if (now.epoch !== asked.epoch || now.after !== asked.after) return false;
  if (epoch !== asked.epoch) cache.markUnedited("offered");
  else if (horizon > Math.max(asked.horizon, asked.after)) {
    // The server has discarded deletion records that this device never saw. Pull everything again, and delete
    // the unedited snapshots that the server does not return.
    cache.markUnedited("doubted");
    cache.cursor = { epoch, horizon, after: 0 };
    return false;
  }
  for (const remote of page.snapshots) applyRemote(context, remote);
  cache.cursor = { epoch, horizon, after: page.next };
  if (!page.more) cache.dropDoubted();
  return !page.more;
}

function applyRemote(context: SyncContext, remote: Snapshot): void {
  const { cache, result } = context;
  const local = cache.get(remote.key);
  const reconciled = reconcile(local, remote);
  const next = reconciled === "conflict" ? resolve(context, local as Local, remote) : reconciled;
  if (next.value !== (local?.value ?? null)) result.pulled++;
  cache.save(next);
}

/**
 * Resolves a conflict. Without a callback, the server's value wins unless it is a deletion, and the replaced
 * local value is saved for `conflicts()`.
 */
function resolve({ cache, result, onConflict }: SyncContext, local: Local, remote: Snapshot): Local {
  const conflict = { key: local.key, local: fromJson(local.value), remote: fromJson(remote.value) };
  let value = remote.value ?? local.value;
  if (onConflict) {
    const chosen = onConflict(conflict);
    value = chosen === undefined ? null : toJson(chosen);
  } else if (value !== local.value) cache.saveConflict(local.key, local.value);
  result.conflicts.push(conflict);
  return resolvedTo(local, remote, value);
}

/**
 * Pushes all waiting changes, and returns the kinds of outcome that occurred. A new epoch counts as `stale`.
 */
async function pushAll(context: SyncContext, epoch: string): Promise<Set<PushOutcome["outcome"]>> {
  const { cache, post } = context;
  const met = new Set<PushOutcome["outcome"]>();
  for (let after = ""; ; ) {
    const page = cache.transaction(() => markSent(cache, cache.waitingAfter(after)));
    if (page.length === 0) return met;
    const snapshots = page.map(({ key, value, revision, edit }) => ({ key, value, revision, edit }));
    const reply = await post(PUSH_PATH, { epoch, snapshots }, parsePushReply);
    const last = page[reply.outcomes.length - 1];
    if (reply.epoch !== epoch || !last) return met.add("stale");
    cache.transaction(() => {
      for (const [index, outcome] of reply.outcomes.entries()) {
        met.add(outcome.outcome);
        applyOutcome(context, page[index] as Local, outcome);
      }
    });
    after = last.key;
  }
}

function markSent(cache: Cache, page: Local[]): Local[] {
  for (const local of page) if (local.sent !== local.edit) cache.save({ ...local, sent: local.edit });
  return page;
}

function applyOutcome(context: SyncContext, sent: Local, outcome: PushOutcome): void {
  const { cache, result } = context;
  if (outcome.outcome === "stale") applyRemote(context, outcome.current);
  if (outcome.outcome !== "stored") return;
  const local = cache.get(sent.key);
  // Another process may already have handled this reply and changed the snapshot since.
  if (local?.state === "edited" || local?.state === "offered") {
    cache.save(acknowledged(local, sent.edit, outcome.revision));
  }
  result.pushed++;
}
